// The charts that suit the number of objectives, kept in step with the selection.

import { designs, furtherObjectives, layers, objectives, variables } from "./designs.js";
import { byId, element, number, titled } from "./format.js";
import { choose, listen, refresh, state } from "./state.js";
import { parallel, plane, price } from "./traces.js";

const MARKS = 4800; // dots in all charts together: more would make dragging a cap sluggish
const LINES = 600; // in parallel coordinates: more only blacken the picture
const ALL_PAIRS = 5; // with more objectives than this, the reader picks the pair
const NARROW = matchMedia("(max-width: 900px)"); // where the card lies beneath the charts
const TOUCH = matchMedia("(pointer: coarse)").matches; // where dragging must scroll the page
export const FONT = { family: getComputedStyle(document.body).fontFamily, size: 12, color: "#3d4854" };
export const CONFIG = { displayModeBar: false, responsive: true, typesetMath: false, doubleClick: false };

const charts = [];

/** At most `count`, evenly spaced, with the first and the last. */
function thinned(some, count) {
  if (some.length <= count) return some;
  return Array.from({ length: count }, (_, i) => some[Math.round((i * (some.length - 1)) / (count - 1))]);
}

function draw(chart) {
  const kept = new Set(state.selection);
  const share = Math.min(1, chart.room / state.selection.length);
  const inside = layers.map((front) => {
    const some = front.designs.filter((design) => kept.has(design));
    return [front, thinned(some, Math.max(2, Math.ceil(share * some.length)))];
  });
  const left = (byId("zoom").checked ? [] : designs).filter(
    (design) => design.front.shown && !kept.has(design),
  );
  const traces = chart.view.traces(inside, thinned(left, Math.ceil(chart.room / 3)));
  const layout = {
    ...structuredClone(chart.view.layout),
    font: FONT,
    showlegend: false,
    hovermode: "closest",
    hoverlabel: { bgcolor: "white", font: { color: "#1c2530" } },
    dragmode: TOUCH ? false : "select",
    selectdirection: "d",
    selections: [],
  };
  chart.node.setAttribute("aria-label", chart.view.label);
  return Plotly.react(chart.node, [...traces, chart.view.mark(marked())], layout, CONFIG);
}

function marked() {
  return state.chosen ? [state.chosen] : [];
}

function moveMark({ node, view }) {
  const { x, y } = view.mark(marked());
  Plotly.restyle(node, { x: [x], y: [y] }, node.data.length - 1);
}

async function addChart(parent, view, kind, room) {
  const chart = { node: element("div", { className: `chart ${kind}`, role: "img" }), view, room };
  parent.append(chart.node);
  charts.push(chart);
  await null; // so that all charts are in place, and have their final size
  await draw(chart);
  chart.node.on("plotly_click", ({ points: [point] }) => {
    if (!designs[point.customdata]) return;
    choose(designs[point.customdata]);
    if (NARROW.matches) byId("card").scrollIntoView({ block: "nearest" });
  });
  chart.node.on("plotly_selected", (event) => {
    if (!event?.range) return;
    chart.view.drag(event.range);
    refresh();
  });
}

/** A chart whose two axes the reader picks, from the objectives and the variables. */
function addFreePlane(parent) {
  const offered = [...objectives, ...furtherObjectives, ...variables.filter((of) => of.size === 1)];
  const place = charts.length;
  const sizes = objectives.length === 2 ? [12, 6.5] : [7, 6];
  const pickers = [0, 1].map((selectedIndex) => {
    const picker = element(
      "select",
      {},
      offered.map((of) => element("option", {}, titled(of))),
    );
    return Object.assign(picker, { selectedIndex });
  });
  const view = () =>
    plane(...pickers.map((picker) => offered[picker.selectedIndex]), sizes, objectives.length === 2);
  const onchange = () => draw(Object.assign(charts[place], { view: view() }));
  const labels = [element("label", {}, "Show ", pickers[1]), element("label", {}, "against ", pickers[0])];
  parent.append(element("p", { className: "pickers", onchange }, labels));
  return addChart(parent, view(), "wide", MARKS / 2);
}

function addPairs() {
  byId("paired").hidden = false;
  const pairs = objectives.flatMap((y, i) => objectives.slice(0, i).map((x) => plane(x, y, [6.5, 5])));
  return Promise.all(pairs.map((view) => addChart(byId("pairs"), view, "pair", MARKS / pairs.length)));
}

function hint() {
  const drawn = Math.min(...charts.map((chart) => chart.room));
  const how = TOUCH ? "Tap a design for its card." : "Click a design for its card. Drag a box to set caps.";
  const thin = state.selection.length > drawn;
  return (
    how +
    (thin ? ` Some charts draw an even sample of about ${number(drawn, 2)}; caps bring out the rest.` : "")
  );
}

export async function addCharts() {
  const parent = byId("charts");
  const count = objectives.length;
  const added = [];
  if (count === 1) added.push(addChart(parent, price(), "wide", MARKS));
  if (count > 2) added.push(addChart(parent, parallel(), "parallel", LINES));
  if (count > 1) added.push(count === 2 || count > ALL_PAIRS ? addFreePlane(parent) : addPairs());
  await Promise.all(added);
  byId("hint").textContent = hint();

  byId("zoom").onchange = () => charts.forEach(draw);

  // A slider reports faster than the charts can follow, so they are drawn once a frame.
  let waiting = false;
  listen((what) => {
    if (waiting) return;
    if (what === "chosen") {
      charts.forEach(moveMark);
      return;
    }
    waiting = true;
    requestAnimationFrame(() => {
      waiting = false;
      charts.forEach(draw);
      byId("hint").textContent = hint();
    });
  });
}
