// What the colours and the symbols mean.

class Legend {
  constructor(element, onBreaks) {
    Object.assign(this, { element, onBreaks, rows: make("div") });
  }

  show(layer, groups) {
    if (layer !== this.layer) this.element.replaceChildren(...(layer ? this.frame(layer) : []));
    this.layer = layer;
    const [valueless, ...classes] = groups;
    if (!layer?.words.length) classes.reverse();
    if (valueless.members.length) classes.push(valueless);
    const rows = classes.map(({ label, colour, members }) => {
      const swatch = make("span", { class: "swatch" });
      swatch.style.background = colour ?? UNCOLOURED;
      const count = make("span", { class: "count", title: "How many" }, members.length);
      return make("div", { class: "row" }, swatch, make("span", {}, label), count);
    });
    this.rows.replaceChildren(...rows);
  }

  frame(layer) {
    const heading = make("h3", {}, layer.label);
    if (layer.words.length) return [heading, this.rows];
    const input = make("input", { type: "text", "aria-label": `Breaks of ${layer.label}` });
    input.value = layer.breaks.join(" ");
    input.onchange = () => {
      // A comma within a number is refused, not taken for two numbers.
      const breaks = input.value.split(/[,;]?\s+/).filter(Boolean).map(Number);
      const sound = breaks.every(Number.isFinite);
      input.setCustomValidity(sound ? "" : "Give numbers with spaces between, such as 14 20.5 30");
      if (!input.reportValidity()) return;
      layer.setBreaks([...new Set(breaks)].sort((a, b) => a - b));
      this.onBreaks();
    };
    return [heading, this.rows, make("details", {}, make("summary", {}, "Set the breaks"), input)];
  }
}

// Each of `entries` is a label, as text or an element, and the name of a symbol or a kind of line.
function showKey(element, entries) {
  const lines = { closed: [INK, 2, [4, 3]], marked: [MARKED, 9, []] };
  for (const [label, name] of entries) {
    const canvas = make("canvas", { width: 36, height: 32 });
    const pen = canvas.getContext("2d");
    pen.scale(2, 2);
    if (name in lines) {
      const [strokeStyle, lineWidth, dashes] = lines[name];
      Object.assign(pen, { strokeStyle, lineWidth }).setLineDash(dashes);
      pen.stroke(new Path2D("M0 8H18"));
    } else {
      drawSymbol(pen, name, 9, 8, 5, name === "arrow" ? INK : "white");
    }
    element.append(make("div", { class: "row" }, canvas, label));
  }
}
