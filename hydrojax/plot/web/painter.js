// Draws the network on a canvas, as one view sees it.

const UNCOLOURED = "#a9aeb5";
const INK = "#222";
const MARKED = "#7be0c3";
const SELECTED = "#ff2d87";
// Each symbol's corners, about its middle.
const SYMBOLS = {
  reservoir: [-0.9, -0.9, 0.9, -0.9, 0.9, 0.9, -0.9, 0.9],
  tank: [0, -1.2, 1.15, 0.85, -1.15, 0.85],
  pump: [
    -0.4, -1, 0.4, -1, 0.4, -0.4, 1, -0.4, 1, 0.4, 0.4, 0.4,
    0.4, 1, -0.4, 1, -0.4, 0.4, -1, 0.4, -1, -0.4, -0.4, -0.4,
  ],
  valve: [0, -1.1, 0.7, 0, 0, 1.1, -0.7, 0],
  arrow: [1, 0, -0.8, 0.75, -0.4, 0, -0.8, -0.75],
};
// In pixels: the shortest link that gets an arrow, and the side of a square that holds only one.
const ARROW_ROOM = 26;
const MOST_NAMED = 60;
// A browser draws many short paths much sooner than one long one.
const LINES_IN_A_PATH = 64;

function drawSymbol(pen, name, x, y, size, fill, [cos, sin] = [1, 0]) {
  const corners = SYMBOLS[name];
  pen.beginPath();
  for (let i = 0; i < corners.length; i += 2) {
    const [u, v] = [size * corners[i], size * corners[i + 1]];
    pen.lineTo(x + u * cos - v * sin, y + u * sin + v * cos);
  }
  pen.closePath();
  pen.fillStyle = fill;
  pen.fill();
  if (name === "arrow") return;
  Object.assign(pen, { strokeStyle: INK, lineWidth: size > 4 ? 1.3 : 0.6 });
  pen.stroke();
}

class Painter {
  constructor(pen, geometry, view) {
    Object.assign(this, { pen, geometry, view, box: view.box });
    // Marks grow as zooming in makes room for them.
    this.radius = clamp(0.17 * geometry.usualLength * view.scale, 0.9, 5);
    this.width = clamp(0.5 * this.radius, 0.8, 2);
    pen.lineJoin = "round";
  }

  // Returns the number of links in view.
  paint(scene) {
    this.strokeLinks(scene.marked, MARKED, 8 + 2 * this.width);
    const shown = this.paintLinks(scene);
    this.paintNodes(scene);
    this.paintDevices(scene);
    return shown;
  }

  paintLinks({ groups, layers, isClosed, direction, hasSymbol }) {
    const arrows = new Map();
    const sparse = isSparse(groups.link);
    let shown = 0;
    for (const group of rarestLast(groups.link)) {
      const rank = groups.link.indexOf(group) / groups.link.length;
      const graded = layers.link?.bySize ? 0.7 + 1.5 * rank : 1.5;
      const weight = !group.colour ? 1 : sparse ? 2.5 : graded;
      const [colour, width] = [group.colour ?? UNCOLOURED, this.width * weight];
      const links = group.members.filter((link) => overlap(this.geometry.boxes[link], this.box));
      this.strokeLinks(links.filter((link) => !isClosed(link)), colour, width);
      this.strokeLinks(links.filter(isClosed), colour, width, [4, 4]);
      shown += links.length;
      for (const link of links) {
        const [length, sign] = [this.geometry.lengths[link] * this.view.scale, direction(link)];
        if (!sign || length < ARROW_ROOM) continue;
        const [x, y, dx, dy] = this.geometry.along(link, hasSymbol("link", link) ? 0.75 : 0.5);
        const at = [this.view.screenX(x), this.view.screenY(y)];
        const square = at.map((pixel) => Math.floor(pixel / ARROW_ROOM)).join();
        arrows.set(square, [...at, 3.5 + 1.1 * width, colour, [sign * dx, -sign * dy]]);
      }
    }
    for (const arrow of arrows.values()) drawSymbol(this.pen, "arrow", ...arrow);
    return shown;
  }

  strokeLinks(links, colour, width, dashes = []) {
    const { pen, view } = this;
    const lineCap = width > 5 ? "round" : "butt";
    Object.assign(pen, { strokeStyle: colour, lineWidth: width, lineCap });
    pen.setLineDash(dashes);
    for (let first = 0; first < links.length; first += LINES_IN_A_PATH) {
      pen.beginPath();
      for (const link of links.slice(first, first + LINES_IN_A_PATH)) {
        const line = this.geometry.lines[link];
        pen.moveTo(view.screenX(line[0]), view.screenY(line[1]));
        for (let i = 2; i < line.length; i += 2) {
          pen.lineTo(view.screenX(line[i]), view.screenY(line[i + 1]));
        }
      }
      pen.stroke();
    }
    pen.setLineDash([]);
  }

  paintNodes({ groups, layers, nodeIds, hasSymbol }) {
    const { pen, view } = this;
    const sparse = isSparse(groups.node);
    // Larger where there are no links' colours to hide.
    const usual = layers.link ? this.radius : Math.min(1.7 * this.radius, 6);
    const shown = [];
    Object.assign(pen, { strokeStyle: "#0009", lineWidth: 0.7 });
    for (const { colour, members } of rarestLast(groups.node)) {
      const radius = !colour ? 0.5 * this.radius : sparse ? 2.5 + this.radius : usual;
      pen.fillStyle = colour ?? "#868c94";
      for (const node of radius < 0.8 ? [] : members) {
        const [x, y] = this.geometry.point(node);
        if (!overlap([x, y, x, y], this.box)) continue;
        const [across, down] = [view.screenX(x), view.screenY(y)];
        shown.push([nodeIds[node], across, down]);
        if (hasSymbol("node", node)) continue;
        if (radius < 1.6) {
          pen.fillRect(across - radius, down - radius, 2 * radius, 2 * radius);
          continue;
        }
        pen.beginPath();
        pen.arc(across, down, radius, 0, 2 * Math.PI);
        pen.fill();
        if (colour && radius > 3) pen.stroke();
      }
    }
    if (shown.length <= MOST_NAMED && this.radius > 3) this.writeNames(shown);
  }

  writeNames(nodes) {
    const { pen } = this;
    const taken = [];
    Object.assign(pen, { font: "11px system-ui, sans-serif", fillStyle: "#444" });
    Object.assign(pen, { strokeStyle: "white", lineWidth: 3 });
    for (const [id, across, down] of nodes) {
      const [x, y] = [across + 8, down - 7];
      const box = [x, y - 11, x + pen.measureText(id).width, y];
      if (taken.some((other) => overlap(box, other))) continue;
      taken.push(box);
      pen.strokeText(id, x, y);
      pen.fillText(id, x, y);
    }
  }

  paintDevices({ colourOf }) {
    const { devices } = this.geometry;
    const shown = devices.filter(({ place }) => overlap([...place, ...place], this.box));
    const counts = {};
    for (const { symbol } of shown) counts[symbol] = (counts[symbol] ?? 0) + 1;
    for (const device of shown.reverse()) {
      const { symbol, place } = device;
      const size = counts[symbol] > 40 ? 1.4 * this.radius : 7;
      const at = [this.view.screenX(place[0]), this.view.screenY(place[1])];
      drawSymbol(this.pen, symbol, ...at, size, colourOf(device) ?? "white");
    }
  }

  // A link's halo goes behind what is drawn already, so that its own colour still shows.
  highlight({ kind, index }, opacity) {
    const { pen, view } = this;
    pen.save();
    pen.globalAlpha = opacity;
    if (kind === "link") {
      pen.globalCompositeOperation = "destination-over";
      pen.globalAlpha *= 0.45;
      this.strokeLinks([index], SELECTED, 13);
    } else {
      const [x, y] = this.geometry.point(index);
      pen.beginPath();
      pen.arc(view.screenX(x), view.screenY(y), 11, 0, 2 * Math.PI);
      Object.assign(pen, { strokeStyle: SELECTED, lineWidth: 2.5 });
      pen.stroke();
    }
    pen.restore();
  }
}

// The few that stand out are what one looks for, so they are drawn on top.
function rarestLast([valueless, ...classes]) {
  return [valueless, ...classes.sort((a, b) => b.members.length - a.members.length)];
}

// Values at a few elements, such as sensors, get larger marks.
function isSparse(groups) {
  const all = groups.reduce((sum, { members }) => sum + members.length, 0);
  return groups[0].members.length > 0.75 * all;
}
