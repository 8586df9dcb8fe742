// Ids and labels are the user's own, so they enter the page only as text nodes, through `make`.

function make(tag, attributes = {}, ...children) {
  return filled(document.createElement(tag), attributes, children);
}

function makeSvg(tag, attributes = {}, ...children) {
  return filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

function filled(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

// Four digits are about what a packed value holds.
function numeral(value, digits = 4) {
  if (!Number.isFinite(value)) return value > 0 ? "∞" : "-∞";
  const rounded = Number(value.toPrecision(digits));
  const size = Math.abs(rounded);
  return size !== 0 && (size < 1e-5 || size >= 1e7) ? rounded.toExponential() : String(rounded);
}

// For round numbers in a narrow place: 20k, 1.5M.
function shortNumeral(value) {
  const size = Math.abs(value);
  if (size < 1e4 || size >= 1e10) return numeral(value, 10);
  return size < 1e6 ? `${numeral(value / 1e3, 10)}k` : `${numeral(value / 1e6, 10)}M`;
}

function clamp(value, low, high) {
  return Math.min(Math.max(value, low), high);
}
