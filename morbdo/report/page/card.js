// The card of the chosen design.

import { objectives, rowOf, sampledOf, shownValue, variables } from "./designs.js";
import { download } from "./download.js";
import { byId, element, number, probability } from "./format.js";
import { choose, listen, state } from "./state.js";

const BARS = 100; // in the profile of a long array
const FOLDED = 8; // with more constraints than this, those with room to spare are folded away
const VERDICT_WORDS = {
  meets: "Meets its target by sampling.",
  undecided: "Undecided: sampling was not precise enough.",
  misses: "Misses its target by sampling.",
};

function line(name, value, className = "") {
  return element("tr", { className }, element("th", { scope: "row" }, name), element("td", {}, value));
}

function lines(rows) {
  return element("table", {}, element("tbody", {}, rows));
}

function aside(...content) {
  return element("tr", { className: "aside" }, element("td", { colSpan: 2 }, ...content));
}

/** The elements of a long array as a row of bars. */
function profile(values) {
  const step = Math.ceil(values.length / BARS);
  const top = Math.max(...values.map(Math.abs)) || 1;
  const bars = [...values]
    .filter((_, i) => i % step === 0)
    .map((value) => {
      const bar = element("span");
      bar.style.height = `${(100 * Math.abs(value)) / top}%`;
      return bar;
    });
  return element("div", { className: "profile", "aria-hidden": true }, bars);
}

function inFull(values) {
  const text = Array.from(values, (value) => number(value)).join("; ");
  return element("details", {}, element("summary", {}, "every value"), text);
}

function valueLines(quantities, design) {
  return quantities.flatMap((of) => {
    const values = of.values(design);
    if (!values.length) return [];
    const name = of.name + (of.size > 1 ? ` (${number(of.size)} elements)` : "");
    const row = line(name, `${shownValue(of, design)} ${of.labels ? "" : of.unit}`.trim());
    return of.size > 1 && !of.labels ? [row, aside(profile(values), inFull(values))] : [row];
  });
}

/** With its 95 % interval, whose ends share one exponent. */
function estimate([pf, low, high]) {
  if (Number.isNaN(pf)) return "not known";
  if (!pf) return `below ${probability(high)}`;
  const start = low / 10 ** Number(high.toExponential(2).split("e")[1]);
  return `${probability(pf)} (${start.toFixed(2)}–${probability(high)})`;
}

function constraintLines(design, i, sampled) {
  const { name, unit, size, equality } = design.front.result.constraints[i];
  const [g, worst, binding] = ["G", "element", "binding"].map((table) => rowOf(design, table)[i]);
  const limit = size ? `${number(binding)} of ${number(size)} at the limit` : "at the limit";
  let margin = binding ? limit : `${number(-g, 4)} ${unit}`.trim();
  if (equality) margin = "holds";
  const target = design.front.targets[i];
  const allowed = probability(design.front.allowed[i]);
  const estimated = rowOf(design, "estimate")?.[i];
  const details = [
    size && `least at ${name}[${worst}], of ${number(size)}`,
    target !== design.front.beta &&
      !equality &&
      (target ? `own target β = ${number(target, 4)} (pf ${allowed})` : "at the means"),
    sampled && target && `sampled pf ${estimate(sampled.each(i))}`,
    !sampled && target && estimated > 0 && `estimated pf ${probability(estimated)}`,
  ].filter(Boolean);
  return [
    line(name, margin, binding ? "binding" : ""),
    ...(details.length ? [aside(details.join("; "))] : []),
  ];
}

function constraintPart(design, sampled) {
  const places = [...design.front.result.constraints.keys()];
  if (!places.length) return [];
  const binding = rowOf(design, "binding");
  const spare = places.length > FOLDED ? places.filter((i) => !binding[i]) : [];
  const table = (some) => lines(some.flatMap((i) => constraintLines(design, i, sampled)));
  const more = element("summary", {}, `${number(spare.length)} with room to spare`);
  return [
    element(
      "h4",
      {},
      design.front.beta ? "Margin of each constraint, at its target" : "Margin of each constraint",
    ),
    table(places.filter((i) => !spare.includes(i))),
    spare.length && element("details", {}, more, table(spare)),
  ];
}

function driverPart(design) {
  const { result, drivers, beta } = design.front;
  const own = (beta && drivers?.[design.place]) || [];
  const bar = (variable, percent) => {
    const fill = element("span", { className: "fill" });
    fill.style.width = `${percent}%`;
    const track = element("span", { className: "track" }, fill);
    return element("li", {}, element("span", {}, result.random[variable]), track, `${percent} %`);
  };
  const each = own.flatMap(([constraint, ...shares]) => [
    element("p", { className: "driven" }, result.constraints[constraint].name),
    element(
      "ul",
      { className: "drivers" },
      shares.flatMap((share, i) => (i % 2 ? bar(shares[i - 1], share) : [])),
    ),
  ]);
  if (!beta || !drivers) return [];
  const slack = "No constraint is at its limit. The command “morbdo sensitivity” shows what drives each.";
  const shown = each.length ? each : [element("p", { className: "allowed" }, slack)];
  return [element("h4", {}, "What drives its risk"), ...shown];
}

function reliabilityPart(design, sampled) {
  const { beta, odds, pf, result, system, targets } = design.front;
  if (!beta)
    return [element("p", { className: "status warning" }, "This design makes no allowance for scatter.")];
  const mixed = targets.some((target) => target && target !== beta);
  const together = system || (!mixed && (result.constraints.length > 1 || result.constraints[0]?.size));
  const index = rowOf(design, "betaSystem")?.[0];
  const [whole, own] = system
    ? ["the system", " of the constraints without their own"]
    : ["each constraint", " without its own"];
  const allowed = `Target for ${whole}${mixed ? own : ""}: pf ${probability(pf)} (${odds})`;
  const rows = [];
  if (together && Number.isFinite(index)) rows.push(line("system β, to first order", index.toFixed(2)));
  if (together && sampled?.system) rows.push(line("system pf, sampled", probability(sampled.system[0])));
  const words = sampled ? VERDICT_WORDS[sampled.verdict] : "Not verified by sampling.";
  return [
    element("p", { className: `status ${sampled?.verdict ?? "unverified"}` }, words),
    element("p", { className: "allowed" }, allowed),
    lines(rows),
  ];
}

function stepButton(text, label, step) {
  const onclick = () => {
    const { selection, chosen } = state;
    choose(selection.at((selection.indexOf(chosen) + step) % selection.length));
  };
  return element("button", { type: "button", onclick, "aria-label": label }, text);
}

function cardParts(design) {
  const sampled = sampledOf(design);
  return [
    ...reliabilityPart(design, sampled),
    element("h4", {}, objectives.length > 1 ? "Objectives" : "Objective"),
    lines(valueLines(objectives, design)),
    element("h4", {}, "Design variables"),
    lines(valueLines(variables, design)),
    ...constraintPart(design, sampled),
    ...driverPart(design),
  ].filter(Boolean);
}

export function addCard() {
  // The buttons stay while the rest is replaced, so that they keep the keyboard's focus.
  const [title, body] = [element("h3"), element("div")];
  const save = element(
    "button",
    { type: "button", onclick: () => download([state.chosen]) },
    "Download this design (CSV)",
  );
  const steps = [stepButton("‹", "Previous design", -1), stepButton("›", "Next design", 1)];
  byId("card").append(element("div", { className: "top" }, title, steps), body, save);
  listen(() => {
    const design = state.chosen;
    title.textContent = design ? `${design.front.name}, row ${design.row}` : "No design";
    body.replaceChildren(...(design ? cardParts(design) : ["Ease a cap, or switch a target on."]));
    for (const button of [save, ...steps]) button.disabled = !design;
  });
}
