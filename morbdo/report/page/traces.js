// What each kind of chart draws: Plotly's traces and layout, and what a dragged box means.

import { rounded } from "./controls.js";
import { fronts, layers, objectives } from "./designs.js";
import { drawn, extent, literal, number, titled, undrawn } from "./format.js";
import { setCap, state } from "./state.js";

const INK = "#1c2530";
const FAINT = "#e4e8ec"; // designs outside the caps
const RING = "#d55e00";
const PLAIN = [1e-3, 1e8]; // numbers on an axis are written without an exponent between these
const NAMES_APART = 0.06; // of the chart: the names of fronts that end closer than this would overlap
const RIM = 2.5; // pixels: enough for a dot to show around the one that lies on it
const TARGET = { name: "target reliability index β" };
const valueIn = (of) => (design) => (of === TARGET ? design.front.beta : of.lows[design.index]);

function axisFor(of) {
  const axis = { title: { text: literal(titled(of)), standoff: 8 }, gridcolor: "#edf0f3", zeroline: false };
  Object.assign(axis, { automargin: true, linecolor: "#8a949f", exponentformat: "power" });
  if (of.probability) return { ...axis, type: "log" };
  const size = Math.max(...(of.range ?? [1]).map(Math.abs));
  if (!of.labels) return size > PLAIN[0] && size < PLAIN[1] ? { ...axis, tickformat: ",~r" } : axis;
  const used = [...new Set(of.lows)].filter((place) => place >= 0);
  return { ...axis, tickvals: used, ticktext: used.map((place) => literal(of.labels[place])) };
}

/** Room for the upright axis. Plotly finds that itself, but draws all the dots again if it needs more. */
function marginFor(of) {
  const digits = Math.max(...of.range.map((end) => number(end, 2).length));
  return { l: 44 + 8 * digits, r: 24, t: 10, b: 48 };
}

/** Fronts that share a curve lie as ever smaller dots on each other, so that none is hidden. */
function markerFor(front, largest, smallest) {
  const step = Math.min(RIM, (largest - smallest) / Math.max(1, layers.length - 1));
  const above = layers.length - 1 - layers.indexOf(front);
  return { color: front.colour, symbol: front.symbol, size: smallest + step * above };
}

function dots(some, x, y, more) {
  const positions = { x: some.map(valueIn(x)), y: some.map(valueIn(y)) };
  return { type: "scatter", mode: "markers", ...positions, hoverinfo: "skip", ...more };
}

function pickable(front, some) {
  return {
    customdata: some.map((design) => design.index),
    text: some.map((design) => `row ${design.row}`),
    name: literal(front.name),
    hoverinfo: null,
    unselected: { marker: { opacity: 1 } },
  };
}

function capTo(of, ends) {
  if (of === TARGET) return;
  const [low, high] = [...ends].sort((a, b) => a - b);
  if (of.labels) {
    setCap(of, { places: new Set([...of.labels.keys()].filter((place) => place >= low && place <= high)) });
  } else {
    const [from, to] = of.whole ? [Math.ceil(low), Math.floor(high)] : [low, high];
    setCap(of, {
      low: low > of.range[0] ? rounded(from, of, "low") : undefined,
      high: high < of.range[1] ? rounded(to, of, "high") : undefined,
    });
  }
}

/** Each front's name at its end, where there is room, so that no colour need be matched. */
function endNames(inside, x, y) {
  const apart = (a, b) =>
    [x, y].some((of) => {
      const [here, there, low, high] = [valueIn(of)(a), valueIn(of)(b), ...of.range].map(drawn(of));
      return Math.abs(here - there) > NAMES_APART * (high - low);
    });
  const named = [];
  for (const [, some] of inside.toReversed()) {
    const end = objectives[0].maximized ? some.at(-1) : some[0];
    if (end && named.every((other) => apart(end, other))) named.push(end);
  }
  const text = named.map((design) => `    ${literal(design.front.name)}`);
  return dots(named, x, y, { mode: "text", text, textposition: "top right", cliponaxis: false });
}

/** Two quantities against each other. */
export function plane(x, y, [largest, smallest], named = false) {
  const format = (of) => (of.probability ? ".3~e" : ",.5~r");
  const shown = (of, axis) =>
    of.labels ? "" : `<br>${literal(of.name)} %{${axis}:${format(of)}} ${literal(of.unit ?? "")}`;
  const hovertemplate = `%{fullData.name}, %{text}${shown(x, "x")}${shown(y, "y")}<extra></extra>`;
  return {
    label: `${titled(y)} against ${titled(x)}`,
    layout: { xaxis: axisFor(x), yaxis: axisFor(y), margin: marginFor(y) },
    traces: (inside, outside) => [
      dots(outside, x, y, { marker: { color: FAINT, size: smallest } }),
      ...inside.map(([front, some]) =>
        dots(some, x, y, {
          ...pickable(front, some),
          hovertemplate,
          marker: markerFor(front, largest, smallest),
        }),
      ),
      ...(named ? [endNames(inside, x, y)] : []),
    ],
    mark: (some) =>
      dots(some, x, y, { marker: { symbol: "circle-open", size: 19, color: RING, line: { width: 2.5 } } }),
    drag: (box) => {
      capTo(x, box.x);
      capTo(y, box.y);
    },
  };
}

/** One objective against β, with each price written beside it. */
export function price() {
  const [of] = objectives;
  const view = plane(TARGET, of, [12, 12]);
  const base = fronts[0].designs.length ? valueIn(of)(fronts[0].designs[0]) : 0;
  const change = (design) => {
    const percent = (100 * (valueIn(of)(design) - base)) / Math.abs(base);
    if (design.front === fronts[0] || !base) return number(valueIn(of)(design));
    return `${percent > 0 ? "+" : ""}${percent.toFixed(1)} %`;
  };
  const line = (result) => {
    const some = state.selection.filter((design) => design.front.result === result);
    some.sort((a, b) => a.front.beta - b.front.beta);
    const text = some.map((design, i) => (i % Math.ceil(some.length / 10) ? "" : `${change(design)}   `));
    const style = { line: { color: "#8a949f", width: 1.2 }, textposition: "top left", cliponaxis: false };
    return dots(some, TARGET, of, { mode: "lines+text", text, ...style });
  };
  const lines = () => [...new Set(fronts.map((front) => front.result))].map(line);
  const [low, high] = extent(layers.map((front) => front.beta));
  const room = (high - low || 1) / 8; // for the first label
  view.layout.xaxis.range = [low - room, high + room / 2];
  return { ...view, traces: (inside, outside) => [...lines(), ...view.traces(inside, outside)] };
}

/** An upright axis for each objective, with its best value at the foot, and a line for each design. */
export function parallel() {
  const ends = objectives.map((of) => (of.maximized ? [...of.range].reverse() : of.range));
  const height = (design, i) => {
    const [best, worst, value] = [...ends[i], objectives[i].lows[design.index]].map(drawn(objectives[i]));
    return best === worst ? 0.5 : (value - best) / (worst - best);
  };
  const along = (some, of) => some.flatMap((design) => [...objectives.map((_, i) => of(design, i)), null]);
  const lines = (some, line, more) => ({
    type: "scatter",
    mode: "lines",
    x: along(some, (_, i) => i),
    y: along(some, height),
    line: { ...line, simplify: false },
    hoverinfo: "skip",
    ...more,
  });
  const frontLines = ([front, some]) =>
    lines(
      some,
      { color: front.colour, width: 0.9, dash: front.dash },
      {
        opacity: Math.min(0.85, 0.4 + 8 / some.length),
        customdata: along(some, (design) => design.index),
        text: along(some, (design, i) => `row ${design.row}: ${number(objectives[i].lows[design.index])}`),
        name: literal(front.name),
        hoverinfo: null,
        hovertemplate: "%{fullData.name}, %{text}<extra></extra>",
      },
    );
  // Plotly lets a box be dragged only over markers.
  const tips = {
    type: "scatter",
    mode: "markers",
    x: [0],
    y: [0],
    marker: { opacity: 0 },
    hoverinfo: "none",
  };
  const note = (x, y, text, yanchor) => ({ x, y, text, yanchor, showarrow: false, font: { color: INK } });
  return {
    label: "The objectives as parallel coordinates, with the best values at the foot",
    layout: {
      margin: { l: 48, r: 12, t: 10, b: 48 },
      xaxis: {
        tickvals: [...objectives.keys()],
        ticktext: objectives.map(({ name, unit }) => literal(name) + (unit ? `<br>(${literal(unit)})` : "")),
        range: [-0.3, objectives.length - 0.7],
        showgrid: false,
        zeroline: false,
        automargin: true,
      },
      yaxis: {
        tickvals: [0, 1],
        ticktext: ["best", "worst"],
        range: [-0.09, 1.09],
        showgrid: false,
        zeroline: false,
      },
      shapes: objectives.map((_, x) => ({
        type: "line",
        x0: x,
        x1: x,
        y0: 0,
        y1: 1,
        line: { color: INK, width: 1 },
      })),
      annotations: ends.flatMap(([best, worst], x) => [
        note(x, 0, number(best, 4), "top"),
        note(x, 1, number(worst, 4), "bottom"),
      ]),
    },
    traces: (inside, outside) => [
      tips,
      lines(outside, { color: FAINT, width: 0.7 }),
      ...inside.map(frontLines),
    ],
    mark: (some) => lines(some, { color: RING, width: 3 }),
    drag: (box) => {
      const [left, right] = [Math.min(...box.x), Math.max(...box.x)];
      const crossed = [...objectives.keys()].filter((i) => i >= left && i <= right);
      const nearest = Math.max(0, Math.min(objectives.length - 1, Math.round((left + right) / 2)));
      for (const i of crossed.length ? crossed : [nearest]) {
        const [best, worst] = ends[i].map(drawn(objectives[i]));
        const places = box.y.map((y) => best + y * (worst - best));
        capTo(objectives[i], places.map(undrawn(objectives[i])));
      }
    },
  };
}
