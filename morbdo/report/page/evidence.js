// A surrogate's last runs: what it predicted of each constraint against what the true model then gave.

import { CONFIG, FONT } from "./charts.js";
import { extent } from "./format.js";

function drawEvidence(node) {
  const { predicted, found, tolerance } = JSON.parse(node.dataset.evidence);
  const errors = found.map((value, i) => value - predicted[i]);
  const reach = 1.3 * Math.max(tolerance, ...extent(errors).map(Math.abs));
  const axis = (text) => ({ title: { text }, gridcolor: "#edf0f3", zeroline: false, automargin: true });
  const band = { type: "rect", xref: "paper", x0: 0, x1: 1, y0: -tolerance, y1: tolerance, layer: "below" };
  const runs = { type: "scatter", mode: "markers", x: predicted, y: errors, marker: { color: "#0b5c9c" } };
  const layout = {
    font: FONT,
    margin: { l: 48, r: 12, t: 10, b: 40 },
    dragmode: false,
    xaxis: axis("predicted distance beyond the limit, in β"),
    yaxis: { ...axis("error, in β"), range: [-reach, reach] },
    shapes: [{ ...band, fillcolor: "#e6f4ef", line: { width: 0 } }],
    annotations: [{ text: "tolerance", xref: "paper", x: 1, y: tolerance, yanchor: "top", showarrow: false }],
  };
  return Plotly.newPlot(node, [runs], layout, CONFIG);
}

export function addEvidence() {
  return Promise.all([...document.querySelectorAll("[data-evidence]")].map(drawEvidence));
}
