// The card of the chosen design.

import {
  atLimit,
  elementName,
  fronts,
  furtherObjectives,
  objectives,
  rowOf,
  sampledOf,
  shownValue,
  variables,
} from "./designs.js";
import { download } from "./download.js";
import { byId, element, number, probability } from "./format.js";
import { choose, listen, state } from "./state.js";

const BARS = 100; // in the profile of a long array
const FOLDED = 8; // with more constraints than this, those with room to spare are folded away
const OPEN = 30; // a longer list of an array's elements starts folded away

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

/** Elements of an array, each a name and perhaps a value. */
function listOf(title, entries, open) {
  const items = entries.map((entry) =>
    element(
      "li",
      {},
      entry.map((text) => element("span", {}, text)),
    ),
  );
  return element(
    "details",
    { open: open && entries.length <= OPEN },
    element("summary", {}, title),
    element("ul", {}, items),
  );
}

function valueLines(quantities, design) {
  return quantities.flatMap((of) => {
    const values = of.values(design);
    if (!values.length) return [];
    const name = of.name + (of.size > 1 ? ` (${number(of.size)} elements)` : "");
    const row = line(name, `${shownValue(of, design)} ${of.labels ? "" : of.unit}`.trim());
    if (of.size === 1) return [row];
    const own = design.front.result.variables.find(({ name }) => name === of.name);
    const each = Array.from(values, (value, i) => [elementName(own, i), of.labels?.[value] ?? number(value)]);
    return [row, aside(!of.labels && profile(values), listOf("every element", each, Boolean(of.labels)))];
  });
}

/** With its 95 % interval, whose ends share one exponent. */
function estimate([pf, low, high]) {
  if (Number.isNaN(pf)) return "not known";
  if (!pf) return `below ${probability(high)}`;
  const start = low / 10 ** Number(high.toExponential(2).split("e")[1]);
  return `${probability(pf)} (${start.toFixed(2)}–${probability(high)})`;
}

/** How often a constraint fails; of an array, the element that does so most, which need not be the tightest. */
function failureWords(design, i, sampled) {
  const constraint = design.front.result.constraints[i];
  const of = (place) => (constraint.size ? ` at ${elementName(constraint, place - constraint.at)}` : "");
  const highest = constraint.size ? "highest " : "";
  if (sampled) return `${highest}sampled pf ${estimate(sampled.each(i))}${of(sampled.each(i)[3])}`;
  const pf = rowOf(design, "estimate")?.[i];
  return pf > 0 && `${highest}estimated pf ${probability(pf)}${of(rowOf(design, "likeliestToFail")[i])}`;
}

function constraintLines(design, i, sampled) {
  const constraint = design.front.result.constraints[i];
  const { name, unit, at, size, equality } = constraint;
  const [g, tightest] = ["G", "element"].map((table) => rowOf(design, table)[i]);
  const bound = atLimit(design, constraint);
  const limit = size ? `${number(bound.length)} of ${number(size)} at the limit` : "at the limit";
  let margin = bound.length ? limit : `${number(-g, 4)} ${unit}`.trim();
  if (equality) margin = "holds";
  const target = design.front.targets[i];
  const allowed = probability(design.front.allowed[i]);
  const details = [
    size && `least margin at ${elementName(constraint, tightest - at)}, of ${number(size)}`,
    target !== design.front.beta &&
      !equality &&
      (target ? `own target β = ${number(target, 4)} (pf ${allowed})` : "at the means"),
    target && failureWords(design, i, sampled),
  ].filter(Boolean);
  const names = bound.map((place) => [elementName(constraint, place)]);
  return [
    line(name, margin, bound.length ? "binding" : ""),
    details.length && aside(details.join("; ")),
    size && bound.length && aside(listOf("those at the limit", names, true)),
  ].filter(Boolean);
}

function constraintPart(design, sampled) {
  const { constraints } = design.front.result;
  const places = [...constraints.keys()];
  if (!places.length) return [];
  const spare = places.length > FOLDED ? places.filter((i) => !atLimit(design, constraints[i]).length) : [];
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

function status(kind, words) {
  return element("p", { className: `status ${kind}` }, words);
}

/** A warning if the caps have left no design at some higher target that is switched on. */
function cappedOut(design) {
  const left = new Set(state.selection.map(({ front }) => front));
  const lost = fronts.filter(
    (f) => f.shown && f.designs.length && f.beta > design.front.beta && !left.has(f),
  );
  if (!lost.length) return null;
  const names = lost.map((front) => front.name).join("; ");
  return status("warning", `The caps leave no design at ${names}. This one is for a lower target.`);
}

/** Each system and priced failure: its index, and the members that fail in its likeliest failure. */
function eventLines({ front, place }) {
  return front.events.flatMap(({ name, index, how, members }) => [
    line(`β of ${name}, ${how}`, index[place]),
    ...(members[place] ? [aside(`likeliest to fail by ${members[place]}`)] : []),
  ]);
}

function reliabilityPart(design, sampled) {
  const { allowance, basis, beta, exceptions, result, system, targets, unconfirmed } = design.front;
  if (!beta) return [status("warning", "This design makes no allowance for scatter.")];
  const mixed = targets.some((target) => target && target !== beta);
  const together = system || (!mixed && (result.constraints.length > 1 || result.constraints[0]?.size));
  const index = rowOf(design, "betaSystem")?.[0];
  const rows = eventLines(design);
  if (together && Number.isFinite(index)) rows.push(line("system β, to first order", index.toFixed(2)));
  if (together && sampled?.system) rows.push(line("system pf, sampled", probability(sampled.system[0])));
  return [
    unconfirmed && status("warning", basis),
    status(sampled?.verdict ?? "unverified", sampled?.words ?? "Not verified by sampling."),
    element("p", { className: "allowed" }, `${allowance} ${exceptions}`.trim()),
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
    cappedOut(design),
    ...reliabilityPart(design, sampled),
    element("h4", {}, objectives.length > 1 ? "Objectives" : "Objective"),
    lines(valueLines([...objectives, ...furtherObjectives], design)),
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
