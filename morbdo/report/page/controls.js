// The switches for the targets, and the caps that are typed or dragged.

import { designs, fronts, furtherObjectives, objectives, variables } from "./designs.js";
import { byId, counted, drawn, element, number, readings, titled, undrawn } from "./format.js";
import { listen, refresh, setCap, state } from "./state.js";

const STEPS = 200; // of a slider
const OPEN_VARIABLES = 3; // with more, their caps start folded away

function targetSwitch(front) {
  const empty = !front.designs.length;
  const box = element("input", { type: "checkbox", autocomplete: "off", disabled: empty });
  listen(() => {
    box.checked = front.shown && !empty;
  });
  box.onchange = () => {
    front.shown = box.checked;
    refresh();
  };
  const swatch = element("span", { className: `swatch ${front.symbol}` });
  swatch.style.background = front.colour;
  const remark = empty ? ": no design" : front.beta ? "" : " (scatter ignored)";
  return element("label", { className: "chip" }, box, swatch, front.name + remark);
}

/**
 * A cap with as many digits as it takes to tell the steps of a slider apart. It is rounded outwards, so that
 * a design which lies just at the value stays in. One on whole numbers is the nearest whole number.
 */
export function rounded(value, { range: [low, high], probability, whole }, end) {
  if (whole) return Math.round(value);
  const grain = 10 ** Math.floor(Math.log10(probability ? value / 100 : (high - low) / STEPS / 2));
  return Number(((end === "low" ? Math.floor : Math.ceil)(value / grain) * grain).toPrecision(15));
}

function capOf(of, end) {
  return state.caps.get(of)?.[end];
}

function changeCap(of, end, value) {
  setCap(of, { [end]: value });
  refresh();
}

/** The slider for one end of a range, which cannot pass the other end. */
function capSlider(of, end, label) {
  const [first, last] = of.range.map(drawn(of));
  const steps = of.whole && !of.probability ? Math.min(STEPS, last - first) : STEPS;
  const [rest, other, inside] = end === "low" ? [0, "high", Math.min] : [steps, "low", Math.max];
  const slider = element("input", { type: "range", max: steps, autocomplete: "off", "aria-label": label });
  slider.disabled = number(of.range[0]) === number(of.range[1]);
  let dragged; // the cap that it set last, so that rounding does not move it under the pointer
  slider.oninput = () => {
    const step = slider.valueAsNumber;
    const value = step === steps ? of.range[1] : undrawn(of)(first + (step / steps) * (last - first));
    dragged = rounded(step ? value : of.range[0], of, end);
    changeCap(of, end, step === rest ? undefined : inside(dragged, capOf(of, other) ?? dragged));
  };
  listen(() => {
    const value = capOf(of, end);
    if (value === undefined) slider.value = rest;
    else if (value !== dragged) slider.value = (steps * (drawn(of)(value) - first)) / (last - first);
    dragged = value === dragged ? value : undefined;
    const share = slider.valueAsNumber / steps;
    // Where the two thumbs meet, the one that can move away lies on top.
    if (end === "low") slider.style.zIndex = share > 0.5 ? 1 : 0;
    slider.setAttribute("aria-valuetext", value === undefined ? "no cap" : number(value));
    slider.parentElement.style.setProperty(`--${end}`, `${100 * share}%`);
  });
  return slider;
}

/** The typed field for one end of a range. Text that is no single number sets no cap, and gets a question. */
function capField(of, end, label, slider, question) {
  const field = element("input", { role: "spinbutton", autocomplete: "off", "aria-label": label });
  field.placeholder = number(of.range[end === "low" ? 0 : 1]);
  let typing = false;
  field.oninput = () => {
    const meant = readings(field.value);
    typing = true;
    changeCap(of, end, meant.length === 1 ? meant[0] : undefined);
    typing = false;
    const asked = meant.length
      ? `Is that ${meant.join(" or ")}? Type one of those.`
      : "That is not a number.";
    question.textContent = field.value.trim() && meant.length !== 1 ? `${asked} No cap is set.` : "";
    field.setAttribute("aria-invalid", Boolean(question.textContent));
  };
  field.onkeydown = ({ key }) => {
    if (key !== "ArrowUp" && key !== "ArrowDown") return;
    slider.stepUp(key === "ArrowUp" ? 1 : -1);
    slider.oninput();
  };
  listen((what) => {
    const [value, meant] = [capOf(of, end), readings(field.value)];
    if (typing || what !== "selection" || (meant.length === 1 && meant[0] === value)) return;
    field.value = value ?? "";
    field.removeAttribute("aria-invalid");
    question.textContent = "";
  });
  return field;
}

function rangeCap(of) {
  const ends = Object.entries({ low: "at least", high: "at most" }).map(([end, words]) => {
    const label = `${of.where ? titled(of) : of.name} ${words}`;
    const question = element("p", { className: "question-mark", role: "alert" });
    const slider = capSlider(of, end, `${label}, slider`);
    return [element("label", {}, words, capField(of, end, label, slider, question)), slider, question];
  });
  const all = (part) => ends.map((end) => end[part]);
  return [
    element("div", { className: "ends" }, all(0)),
    element("div", { className: "sliders" }, all(1)),
    ...all(2),
  ];
}

/** A box for each of a catalogue's labels that some design has. */
function labelCap(of) {
  const used = [...new Set(designs.flatMap((design) => [...of.values(design)]))].sort((a, b) => a - b);
  const boxes = used.map(() => element("input", { type: "checkbox", autocomplete: "off" }));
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
  byId("objective-caps").append(...[...objectives, ...furtherObjectives].map(cap));
  byId("variable-caps").append(...variables.map(cap));
  byId("variables").open =
    variables.length <= OPEN_VARIABLES && objectives.length <= 2 && window.innerWidth > 700;
  // After Back, a browser may fill the fields with what they held, which the caps no longer are.
  window.addEventListener("pageshow", () => setTimeout(refresh));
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
