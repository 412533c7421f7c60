// A printed page is narrower than most screens, and cannot be scrolled.

function fitToMedium({ matches: printing }) {
  for (const chart of document.querySelectorAll(".chart")) Plotly.relayout(chart, { autosize: true });
  for (const table of document.querySelectorAll(".scroll > table")) {
    table.style.zoom = 1;
    if (printing) table.style.zoom = Math.min(1, table.parentElement.clientWidth / table.offsetWidth);
  }
  if (printing) for (const part of document.querySelectorAll("#card details, #variables")) part.open = true;
}

export function prepareForPrint() {
  matchMedia("print").addEventListener("change", fitToMedium);
}
