// What the reader has set, and the designs that it leaves. Every view is drawn from this.

import { designs, objectives } from "./designs.js";

export const state = {
  caps: new Map(), // quantity → { low, high } or, for a catalogue, { places }
  selection: designs, // the designs on the fronts that are shown, within the caps
  chosen: null,
  order: { key: (design) => design.front.beta, falling: true }, // of the table
};

const listeners = [];

/** `listener` is told what changed: "selection" or "chosen". */
export function listen(listener) {
  listeners.push(listener);
}

function announce(what) {
  for (const listener of listeners) listener(what);
}

function isWithin(design, of, { low = -Infinity, high = Infinity, places }) {
  if (places) return of.values(design).every((value) => places.has(value));
  return !(of.lows[design.index] < low || of.highs[design.index] > high);
}

/** The best in the first objective at the highest target, since that is where a choice usually starts. */
function suggestion() {
  const [first] = objectives;
  const score = (design) => (first.maximized ? -1 : 1) * first.lows[design.index];
  const better = (a, b) => ((b.front.beta - a.front.beta || score(a) - score(b)) > 0 ? b : a);
  return state.selection.length ? state.selection.reduce(better) : null;
}

let picked = null; // by the reader, and kept for as long as it is in the selection

export function refresh() {
  const caps = [...state.caps];
  state.selection = designs.filter(
    (design) => design.front.shown && caps.every(([of, cap]) => isWithin(design, of, cap)),
  );
  const { key, falling } = state.order;
  state.selection.sort((a, b) => (falling ? -1 : 1) * (key(a) - key(b)) || 0);
  state.chosen = state.selection.includes(picked) ? picked : suggestion();
  announce("selection");
}

/** Change some ends of a cap. One that is undefined is open. */
export function setCap(of, changes) {
  const cap = { ...state.caps.get(of), ...changes };
  if (Object.values(cap).every((value) => value === undefined)) state.caps.delete(of);
  else state.caps.set(of, cap);
}

export function choose(design) {
  picked = design;
  state.chosen = design;
  announce("chosen");
}
