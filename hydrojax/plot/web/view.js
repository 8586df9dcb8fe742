// The part of the network that is on the screen, and the gestures that move it.

const MARGIN = 24;

class View {
  // `x` and `y` are at the middle of the screen, and `scale` is in pixels for each unit of them.
  constructor(x, y, scale, width, height) {
    Object.assign(this, { x, y, scale, width, height });
  }

  static fitting([left, bottom, right, top], width, height, greatest = Infinity) {
    const room = (pixels) => Math.max(pixels - 2 * MARGIN, 1);
    const scale = Math.min(room(width) / (right - left), room(height) / (top - bottom), greatest);
    const [x, y] = [(left + right) / 2, (bottom + top) / 2];
    return new View(x, y, Number.isFinite(scale) ? scale : 1, width, height);
  }

  screenX(x) {
    return this.width / 2 + (x - this.x) * this.scale;
  }

  screenY(y) {
    return this.height / 2 - (y - this.y) * this.scale;
  }

  place(across, down) {
    const { x, y, scale, width, height } = this;
    return [x + (across - width / 2) / scale, y - (down - height / 2) / scale];
  }

  get box() {
    return [...this.place(-MARGIN, this.height + MARGIN), ...this.place(this.width + MARGIN, -MARGIN)];
  }

  with(changes) {
    return Object.assign(new View(), this, changes);
  }

  panned(across, down) {
    return this.with({ x: this.x - across / this.scale, y: this.y + down / this.scale });
  }

  // What is at the given pixel stays there.
  zoomed(factor, across = this.width / 2, down = this.height / 2) {
    const [x, y] = this.place(across, down);
    const scale = this.scale * factor;
    return this.with({ x: x + (this.x - x) / factor, y: y + (this.y - y) / factor, scale });
  }
}

// Calls `pan(across, down)`, `zoom(factor, across, down)`, `click(across, down)`, and `hover`
// with a pixel or with nothing.
function followGestures(canvas, { pan, zoom, click, hover }) {
  const pressed = new Map();
  let travel = 0;
  const pixel = (event) => [event.offsetX, event.offsetY];

  canvas.onpointerdown = (event) => {
    if (event.button !== 0) return;
    canvas.setPointerCapture(event.pointerId);
    travel = pressed.size ? Infinity : 0;
    pressed.set(event.pointerId, pixel(event));
  };
  canvas.onpointermove = (event) => {
    const [was, now] = [pressed.get(event.pointerId), pixel(event)];
    if (!was) return hover(now);
    const other = [...pressed.values()].find((finger) => finger !== was);
    const apart = (a, b) => Math.hypot(a[0] - b[0], a[1] - b[1]);
    pressed.set(event.pointerId, now);
    travel += apart(was, now);
    if (other) zoom(apart(now, other) / (apart(was, other) || 1), ...other);
    else pan(now[0] - was[0], now[1] - was[1]);
  };
  canvas.onpointerup = (event) => {
    if (pressed.delete(event.pointerId) && travel < 5) click(...pixel(event));
  };
  canvas.onpointercancel = (event) => pressed.delete(event.pointerId);
  canvas.onpointerleave = () => hover();
  canvas.ondblclick = (event) => zoom(2, ...pixel(event));
  canvas.onwheel = (event) => {
    event.preventDefault();
    const pixels = event.deltaY * (event.deltaMode ? 30 : 1);
    zoom(Math.exp(-clamp(pixels, -500, 500) / 400), ...pixel(event));
  };
  canvas.onkeydown = (event) => {
    const action = {
      ArrowLeft: () => pan(60, 0),
      ArrowRight: () => pan(-60, 0),
      ArrowUp: () => pan(0, 60),
      ArrowDown: () => pan(0, -60),
      "+": () => zoom(1.5),
      "-": () => zoom(1 / 1.5),
    }[event.key];
    if (!action || event.ctrlKey || event.metaKey || event.altKey) return;
    event.preventDefault();
    action();
  };
}
