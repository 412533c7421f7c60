// Numbers and elements. Names come from users, so they only ever enter the page as text.

const IN_FULL = 1e10; // from here on a number gets an exponent
const TINY = 1e-4; // and so it does below this
const DIGITS = new Intl.NumberFormat("en-US", { maximumFractionDigits: 12 });

/** To five significant figures, as the terminal shows it. */
export function number(value, digits = 5) {
  const size = Math.abs(value);
  if (Number.isNaN(value)) return "–";
  if (size === Infinity) return value > 0 ? "∞" : "-∞";
  if (size >= IN_FULL || (size && size < TINY)) return Number(value.toPrecision(digits)).toExponential();
  const rounded = size >= 10 ** (digits - 1) ? Math.round(value) : Number(value.toPrecision(digits));
  return DIGITS.format(rounded + 0);
}

export function probability(value) {
  if (Number.isNaN(value)) return "–";
  return value ? value.toExponential(2).replace(/e-(\d)$/, "e-0$1") : "0";
}

export function counted(count, noun) {
  return `${DIGITS.format(count)} ${noun}${count === 1 ? "" : "s"}`;
}

/** With its unit, and with the results that it belongs to if others use the name for something else. */
export function titled({ name, unit, where }) {
  return (unit ? `${name} (${unit})` : name) + (where ? ` in ${where.join(", ")}` : "");
}

/** The numbers that typed text may mean: none, one, or two where a comma may be either kind of mark. */
export function readings(typed) {
  const text = typed.replace(/[\s']/g, "").replace("−", "-");
  const meanings = [];
  if (!text.includes(",") || /^[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?$/.test(text)) {
    meanings.push(text.replaceAll(",", ""));
  }
  if (/^[+-]?(\d*|[1-9]\d{0,2}(\.\d{3})+),\d*(e[+-]?\d+)?$/i.test(text)) {
    meanings.push(text.replaceAll(".", "").replace(",", "."));
  }
  return text ? meanings.map(Number).filter(Number.isFinite) : [];
}

/** Plotly reads tags and %{…} in its labels, so each character that could start one is spelled out. */
export function literal(text) {
  return text.replace(/[&<>%$]/g, (character) => `&#${character.charCodeAt(0)};`);
}

export function byId(id) {
  return document.getElementById(id);
}

/** An element. Properties with a dash are attributes; children are elements or text. */
export function element(tag, properties = {}, ...children) {
  const made = document.createElement(tag);
  for (const [name, value] of Object.entries(properties)) {
    if (name.includes("-")) made.setAttribute(name, value);
    else made[name] = value;
  }
  made.append(...children.flat().filter(Boolean));
  return made;
}

export function extent(values) {
  let [low, high] = [Infinity, -Infinity];
  for (const value of values) {
    if (value < low) low = value;
    if (value > high) high = value;
  }
  return [low, high];
}

/** From a value to its place on an axis or a slider, and back. That of a probability is logarithmic. */
export const drawn = (of) => (of.probability ? Math.log : Number);
export const undrawn = (of) => (of.probability ? Math.exp : Number);
