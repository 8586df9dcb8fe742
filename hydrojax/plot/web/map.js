// A map's state, and the controls that change it.

const KINDS = ["node", "link"];
// With more links than this in view, a gesture moves the last picture, which is redrawn at rest.
const MOST_REDRAWN = 1500;
const REST_MS = 120;
const PLAY_MS = 250;

class NetworkMap {
  constructor(root, data) {
    Object.assign(this, { root, data, row: data.row, geometry: new Geometry(data) });
    this.canvas = this.part(".stage canvas");
    this.picture = { canvas: make("canvas") };
    this.details = new Details(this.part(".details"), data, (row) => this.setRow(row));
    this.flow = data.link.layers.find((layer) => layer.role === "flow");
    this.status = data.link.layers.find((layer) => layer.role === "status");
    // A flow that is a ten-millionth of the greatest is rounding, and gets no arrow.
    this.still = 1e-7 * (this.flow?.values.reduce((a, b) => Math.max(a, Math.abs(b) || 0), 0) ?? 0);
    this.layers = {};
    this.legends = {};
    KINDS.forEach((kind) => this.setUpMenu(kind));
    this.setUpTime();
    this.setUpKey();
    this.setUpMoving();
    followSearch(this.part(".search"), data, (element) => this.goTo(element));
    this.part(".notes").append(...data.notes.map((note) => make("div", {}, note)));
    this.setRow(this.row);
    new ResizeObserver(() => this.resize()).observe(this.canvas);
  }

  part(selector) {
    return this.root.querySelector(selector);
  }

  setUpMenu(kind) {
    const [menu, { layers }] = [this.part(`[name=${kind}]`), this.data[kind]];
    menu.append(...layers.map((layer) => make("option", {}, layer.label)), make("option", {}, "none"));
    menu.selectedIndex = this.data.chosen ? (this.data.chosen[kind] ?? layers.length) : 0;
    menu.onchange = () => {
      this.layers[kind] = layers[menu.selectedIndex];
      this.details.picked = null;
      this.recolour();
    };
    this.layers[kind] = layers[menu.selectedIndex];
    this.legends[kind] = new Legend(this.part(`.legend.${kind}`), () => this.recolour());
  }

  setUpTime() {
    const [slider, button] = [this.part("[name=time]"), this.part("[name=play]")];
    const count = this.data.times.length;
    slider.hidden = button.hidden = count < 2;
    slider.max = count - 1;
    slider.oninput = () => this.setRow(slider.valueAsNumber);
    let playing = null;
    button.onclick = () => {
      clearInterval(playing);
      playing = playing ? null : setInterval(() => this.setRow((this.row + 1) % count), PLAY_MS);
      button.textContent = playing ? "Pause" : "Play";
    };
  }

  setUpKey() {
    const symbols = new Set(this.geometry.devices.map(({ symbol }) => symbol));
    const entries = [...symbols].map((symbol) => [symbol, symbol]);
    if (this.flow) entries.push(["direction of flow", "arrow"]);
    if (this.status) entries.push(["closed", "closed"]);
    if (this.data.marked?.length) {
      const button = make("button", { type: "button", title: "Zoom to them" }, this.data.markedLabel);
      button.onclick = () => this.fit(boxOf(this.data.marked.map((i) => this.geometry.lines[i])), true);
      entries.unshift([button, "marked"]);
    }
    showKey(this.part(".legend.key"), entries);
  }

  setUpMoving() {
    const zoom = (factor, ...pixel) => {
      const { scale, width, height } = this.view;
      const whole = View.fitting(this.geometry.box, width, height).scale;
      this.move(this.view.zoomed(clamp(scale * factor, whole / 4, whole * 1e6) / scale, ...pixel));
    };
    followGestures(this.canvas, {
      zoom,
      pan: (across, down) => this.move(this.view.panned(across, down)),
      click: (across, down) => this.select(this.elementAt(across, down)),
      hover: (pixel) => this.hover(pixel),
    });
    this.part("[name=in]").onclick = () => zoom(2);
    this.part("[name=out]").onclick = () => zoom(0.5);
    this.part("[name=fit]").onclick = () => this.fit(this.geometry.box);
  }

  setRow(row) {
    this.row = this.part("[name=time]").value = row;
    this.part(".time output").textContent = this.data.clocks[row] ?? "";
    this.recolour();
  }

  recolour() {
    this.groups = {};
    for (const kind of KINDS) {
      this.groups[kind] = groupsOf(this.layers[kind], this.data[kind].ids.length, this.row);
      this.legends[kind].show(this.layers[kind], this.groups[kind]);
    }
    this.hover();
    this.select(this.selected);
    this.refresh(true);
  }

  select(element) {
    this.selected = element;
    this.details.show(element, this.row, this.layers[element?.kind]);
    this.refresh();
  }

  // Near enough to tell it from its neighbours, and with the whole of a link in view.
  goTo(element) {
    const { geometry, view } = this;
    const [x, y] = geometry.placeOf(element);
    const length = element.kind === "link" ? geometry.lengths[element.index] : 0;
    const near = Math.max(view.scale, 50 / geometry.usualLength);
    const side = Math.min(view.width, view.height);
    const scale = length ? clamp(near, 40 / length, (0.9 * side) / length) : near;
    this.move(view.with({ x, y, scale }));
    this.select(element);
  }

  elementAt(across, down) {
    const { scale } = this.view;
    return this.geometry.nearest(...this.view.place(across, down), 8 / scale, 6 / scale);
  }

  hover(pixel) {
    const tip = this.part(".tip");
    const [before, element] = [this.hovered, pixel && this.view && this.elementAt(...pixel)];
    this.hovered = element;
    tip.hidden = !element;
    this.canvas.style.cursor = element ? "pointer" : "";
    if (before || element) this.refresh();
    if (!element) return;
    // A tank has no pressure, for one, and tells its level instead.
    const [chosen, { layers }] = [this.layers[element.kind], this.data[element.kind]];
    const layer = chosen && [chosen, ...layers].find((each) => each.has(element.index));
    const value = layer ? `\n${layer.label}: ${layer.text(element.index, this.row)}` : "";
    tip.textContent = nameOf(this.data, element) + value;
    const beside = (at, size, room) => Math.max(at + 14 + size > room ? at - 14 - size : at + 14, 0);
    tip.style.left = `${beside(pixel[0], tip.offsetWidth, this.view.width)}px`;
    tip.style.top = `${beside(pixel[1], tip.offsetHeight, this.view.height)}px`;
  }

  resize() {
    const { clientWidth: width, clientHeight: height } = this.canvas;
    if (!width || !height) return;
    if (this.view && !this.isWhole) this.view = this.view.with({ width, height });
    else this.fit(this.geometry.box);
    this.select(this.selected);
    // A new size is told after the frame's callbacks, so waiting for one would show a blank frame.
    this.repaint();
    this.compose();
    this.refresh();
  }

  fit(box, withSurroundings = false) {
    const { clientWidth: width, clientHeight: height } = this.canvas;
    const greatest = withSurroundings ? 120 / this.geometry.usualLength : Infinity;
    const view = View.fitting(box, width, height, greatest);
    this.move(withSurroundings ? view.zoomed(0.7) : view);
    this.isWhole = !withSurroundings;
  }

  move(view) {
    Object.assign(this, { view, isWhole: false });
    this.hover();
    clearTimeout(this.resting);
    const heavy = this.picture.links > MOST_REDRAWN;
    this.resting = heavy ? setTimeout(() => this.redrawAtRest(), REST_MS) : null;
    this.refresh(!heavy);
  }

  redrawAtRest() {
    this.resting = null;
    this.refresh(true);
  }

  // However many changes ask for it, the screen is drawn once for each frame.
  refresh(repaint = false) {
    this.stale ||= repaint;
    this.root.ariaBusy = true;
    this.frame ??= requestAnimationFrame(() => {
      this.frame = null;
      if (!this.view) return;
      if (this.stale) this.repaint();
      this.compose();
      this.root.ariaBusy = Boolean(this.resting);
    });
  }

  repaint() {
    const { data, row, layers, view } = this;
    const isClosed = (link) => this.status?.at(link, row) === 0;
    const links = new Painter(cleared(this.picture.canvas, view), this.geometry, view).paint({
      layers,
      isClosed,
      groups: this.groups,
      marked: data.marked ?? [],
      nodeIds: data.node.ids,
      hasSymbol: (kind, index) => !PLAIN_TYPES.includes(data[kind].types[index]),
      colourOf: ({ kind, index }) => layers[kind]?.classes[layers[kind].classOf(index, row)]?.colour,
      direction: (link) => {
        const flow = this.flow?.at(link, row);
        return Math.abs(flow) > this.still && !isClosed(link) ? Math.sign(flow) : 0;
      },
    });
    Object.assign(this.picture, { view, links });
    this.stale = false;
  }

  // The last picture, where the present view puts it, and the highlights.
  compose() {
    const { view, picture } = this;
    const pen = cleared(this.canvas, view);
    const [x, y] = picture.view.place(0, 0);
    const growth = view.scale / picture.view.scale;
    const size = [growth * picture.view.width, growth * picture.view.height];
    pen.drawImage(picture.canvas, view.screenX(x), view.screenY(y), ...size);
    const painter = new Painter(pen, this.geometry, view);
    if (this.selected) painter.highlight(this.selected, 1);
    if (this.hovered) painter.highlight(this.hovered, 0.5);
  }
}

// A pen for a blank canvas that is as sharp as the screen, in the view's pixels.
function cleared(canvas, view) {
  const [width, height] = [view.width, view.height].map((n) => Math.round(n * devicePixelRatio));
  if (canvas.width !== width || canvas.height !== height) Object.assign(canvas, { width, height });
  const pen = canvas.getContext("2d");
  pen.setTransform(width / view.width, 0, 0, height / view.height, 0, 0);
  pen.clearRect(0, 0, view.width, view.height);
  return pen;
}

async function openMap(root) {
  try {
    const data = JSON.parse(root.querySelector("script").textContent);
    for (const kind of KINDS) {
      data[kind].layers = data[kind].layers.map((packed) => new Layer(packed, kind, data.colours));
      await Promise.all(data[kind].layers.map((layer) => layer.unpack()));
    }
    new NetworkMap(root, data);
  } catch (error) {
    root.querySelector(".notes").append(make("div", {}, `This browser cannot draw the map: ${error}`));
    throw error;
  }
}

document.querySelectorAll(".map").forEach(openMap);
