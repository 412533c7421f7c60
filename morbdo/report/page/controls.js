// The switches for the targets, and the caps that are typed or dragged.

import { designs, fronts, objectives, variables } from "./designs.js";
import { byId, counted, drawn, element, number, titled, undrawn } from "./format.js";
import { listen, refresh, setCap, state } from "./state.js";

const STEPS = 200; // of a slider
const OPEN_VARIABLES = 3; // with more, their caps start folded away

function targetSwitch(front) {
  const empty = !front.designs.length;
  const box = element("input", { type: "checkbox", checked: !empty, disabled: empty });
  box.onchange = () => {
    front.shown = box.checked;
    refresh();
  };
  const swatch = element("span", { className: `swatch ${front.symbol}` });
  swatch.style.background = front.colour;
  const remark = empty ? ": no design" : front.beta ? "" : " (scatter ignored)";
  return element("label", { className: "chip" }, box, swatch, front.name + remark);
}

/** A number with as many digits as it takes to tell the steps of a slider apart. */
export function rounded(value, { range: [low, high], probability }) {
  if (probability) return Number(value.toPrecision(3));
  const decimals = Math.ceil(-Math.log10((high - low) / STEPS / 2));
  return decimals > 0
    ? Number(value.toFixed(Math.min(decimals, 100)))
    : Math.round(value * 10 ** decimals) * 10 ** -decimals;
}

/** The typed field and the slider for one end of a range. */
function capEnd(of, end) {
  const [low, high] = of.range;
  const [first, last] = of.range.map(drawn(of));
  const [words, rest] = end === "low" ? ["at least", 0] : ["at most", STEPS];
  const label = `${of.name} ${words}`;
  const field = element("input", { type: "number", step: "any", "aria-label": label });
  field.placeholder = number(end === "low" ? low : high);
  const slider = element("input", {
    type: "range",
    max: STEPS,
    value: rest,
    "aria-label": `${label}, slider`,
  });
  slider.disabled = number(low) === number(high);

  const set = (value) => {
    setCap(of, { [end]: value });
    refresh();
  };
  field.oninput = () => set(Number.isNaN(field.valueAsNumber) ? undefined : field.valueAsNumber);
  slider.oninput = () => {
    const step = slider.valueAsNumber;
    set(step === rest ? undefined : rounded(undrawn(of)(first + (step / STEPS) * (last - first)), of));
  };
  listen(() => {
    const value = state.caps.get(of)?.[end];
    // What is being typed or dragged is left alone.
    if (document.activeElement !== field) field.value = value ?? "";
    if (document.activeElement !== slider) {
      slider.value = value === undefined ? rest : (STEPS * (drawn(of)(value) - first)) / (last - first);
    }
    slider.setAttribute("aria-valuetext", value === undefined ? "no cap" : number(value));
    slider.parentElement.style.setProperty(`--${end}`, `${(100 * slider.valueAsNumber) / STEPS}%`);
  });
  return { field: element("label", {}, words, field), slider };
}

function rangeCap(of) {
  const ends = [capEnd(of, "low"), capEnd(of, "high")];
  return [
    element(
      "div",
      { className: "ends" },
      ends.map((end) => end.field),
    ),
    element(
      "div",
      { className: "sliders" },
      ends.map((end) => end.slider),
    ),
  ];
}

/** A box for each of a catalogue's labels that some design has. */
function labelCap(of) {
  const used = [...new Set(designs.flatMap((design) => [...of.values(design)]))].sort((a, b) => a - b);
  const boxes = used.map(() => element("input", { type: "checkbox", checked: true }));
  const update = () => {
    const places = used.filter((_, i) => boxes[i].checked);
    setCap(of, { places: places.length < used.length ? new Set(places) : undefined });
    refresh();
  };
  listen(() => {
    boxes.forEach((box, i) => {
      box.checked = state.caps.get(of)?.places.has(used[i]) ?? true;
    });
  });
  const labels = used.map((place, i) => element("label", {}, boxes[i], of.labels[place]));
  return element("div", { className: "labels", onchange: update }, labels);
}

function cap(of) {
  const title = titled(of) + (of.size > 1 ? `, each of ${number(of.size)}` : "");
  const made = element("fieldset", {}, element("legend", {}, title), of.labels ? labelCap(of) : rangeCap(of));
  listen(() => made.classList.toggle("set", state.caps.has(of)));
  return made;
}

export function addControls() {
  byId("targets").append(...fronts.map(targetSwitch));
  byId("objective-caps").append(...objectives.map(cap));
  byId("variable-caps").append(...variables.map(cap));
  byId("variables").open =
    variables.length <= OPEN_VARIABLES && objectives.length <= 2 && window.innerWidth > 700;
  byId("reset").onclick = () => {
    state.caps.clear();
    refresh();
  };
  listen(() => {
    byId("count").textContent = `${number(state.selection.length)} of ${counted(designs.length, "design")}`;
    byId("zoom").parentElement.hidden = !state.caps.size;
    byId("reset").disabled = !state.caps.size;
    byId("download").disabled = !state.selection.length;
  });
}
