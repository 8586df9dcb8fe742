// One quantity's values, as packing.py wrote them, and the class and colour of each.

const OTHER_WORDS = "#555";
const STATUS_COLOURS = ["#d62728", "#1f77b4", "#2ca02c"];

class Layer {
  constructor(packed, kind, colours) {
    Object.assign(this, packed);
    this.ramp = colours[this.words.length ? "words" : this.centred ? "centred" : kind];
    if (this.role === "status") this.ramp = STATUS_COLOURS;
  }

  async unpack() {
    const text = atob(this.bytes);
    const deflated = new Uint8Array(text.length);
    for (let i = 0; i < text.length; i++) deflated[i] = text.charCodeAt(i);
    const stream = new Response(deflated).body.pipeThrough(new DecompressionStream("deflate"));
    const planes = new Uint8Array(await new Response(stream).arrayBuffer());
    const size = planes.length / 3;
    const bits = new Uint32Array(size);
    for (let i = 0; i < size; i++) {
      bits[i] = (planes[i] << 8) | (planes[size + i] << 16) | (planes[2 * size + i] << 24);
    }
    this.values = new Float32Array(bits.buffer);
    this.bytes = null;
    this.setBreaks(this.breaks);
  }

  setBreaks(breaks) {
    this.breaks = breaks;
    // Rounded as the values were, or a 300 mm pipe might fall short of a break at 0.3 m.
    const bits = new Uint32Array(Float32Array.from(breaks).buffer);
    this.limits = new Float32Array(bits.map((word) => (word + 0x80) & ~0xff).buffer);
    this.classes = this.words.length ? this.wordClasses() : this.numberClasses();
  }

  wordClasses() {
    const named = this.words.slice(0, this.ramp.length);
    const classes = named.map((label, i) => ({ label, colour: this.ramp[i] }));
    const rest = this.words.length - named.length;
    return rest ? [...classes, { label: `${rest} more`, colour: OTHER_WORDS }] : classes;
  }

  numberClasses() {
    const breaks = this.breaks.map(shortNumeral);
    if (!breaks.length) return [{ label: "all", colour: this.ramp[this.ramp.length >> 1] }];
    const between = breaks.slice(1).map((high, i) => `${breaks[i]} to ${high}`);
    return [`under ${breaks[0]}`, ...between, `${breaks.at(-1)} and over`].map((label, i) => ({
      label,
      colour: this.ramp[Math.round((i / breaks.length) * (this.ramp.length - 1))],
    }));
  }

  at(element, row) {
    const place = element - this.first;
    if (place < 0 || place >= this.count) return NaN;
    return this.values[place * this.rows + (this.rows > 1 ? row : 0)];
  }

  series(element) {
    return Array.from({ length: this.rows }, (_, row) => this.at(element, row));
  }

  has(element) {
    return this.series(element).some((value) => !Number.isNaN(value));
  }

  text(element, row) {
    const value = this.at(element, row);
    if (Number.isNaN(value)) return "no value";
    return this.words.length ? this.words[value] : numeral(value);
  }

  // -1 for an element without a value.
  classOf(element, row) {
    const value = this.at(element, row);
    if (Number.isNaN(value)) return -1;
    if (this.words.length) return Math.min(value, this.classes.length - 1);
    const shown = this.bySize ? Math.abs(value) : value;
    let found = 0;
    while (found < this.limits.length && shown >= this.limits[found]) found++;
    return found;
  }
}

// The elements by class at one report, after those without a value.
function groupsOf(layer, count, row) {
  const groups = [{ label: "no value" }, ...(layer?.classes ?? [])].map((each) => ({
    ...each,
    members: [],
  }));
  for (let i = 0; i < count; i++) groups[layer ? layer.classOf(i, row) + 1 : 0].members.push(i);
  return groups;
}
