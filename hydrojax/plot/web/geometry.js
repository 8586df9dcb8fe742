// Where things are, in the network's coordinates. A line is a flat list: x, y, x, y...

// Every other type of element is a device, and has a symbol.
const PLAIN_TYPES = ["junction", "pipe"];

class Geometry {
  constructor({ node, link }) {
    this.points = node.points;
    this.lines = link.start.map((start, i) => [
      ...this.point(start),
      ...(link.bends[i] ?? []),
      ...this.point(link.end[i]),
    ]);
    this.boxes = this.lines.map((line) => boxOf([line]));
    this.lengths = this.lines.map(lengthOf);
    this.box = boxOf([this.points, ...this.lines]);
    const drawn = Float64Array.from(this.lengths.filter((length) => length > 0)).sort();
    this.usualLength = drawn[drawn.length >> 1] ?? 1;
    this.devices = Object.entries({ node, link }).flatMap(([kind, { types }]) =>
      types.flatMap((type, index) => {
        if (PLAIN_TYPES.includes(type)) return [];
        const symbol = kind === "link" && type !== "pump" ? "valve" : type;
        return [{ kind, index, symbol, place: this.placeOf({ kind, index }) }];
      }),
    );
  }

  point(node) {
    return [this.points[2 * node], this.points[2 * node + 1]];
  }

  placeOf({ kind, index }) {
    return kind === "node" ? this.point(index) : this.along(index, 0.5).slice(0, 2);
  }

  // The point at a share of a link's length, and the unit vector of its direction there.
  along(link, share) {
    const line = this.lines[link];
    let left = share * this.lengths[link];
    for (let i = 0; i + 2 < line.length; i += 2) {
      const [dx, dy] = [line[i + 2] - line[i], line[i + 3] - line[i + 1]];
      const step = Math.hypot(dx, dy);
      if (step > 0 && left <= step) {
        return [line[i] + (dx * left) / step, line[i + 1] + (dy * left) / step, dx / step, dy / step];
      }
      left -= step;
    }
    return [line[0], line[1], 1, 0];
  }

  // The nearest element within `reach`. Nodes and symbols lie on links, so they get a `lead`.
  nearest(x, y, reach, lead) {
    let [found, least] = [null, reach];
    const offer = (kind, index, distance) => {
      if (distance < least) [found, least] = [{ kind, index }, distance];
    };
    for (const { kind, index, place } of this.devices) {
      offer(kind, index, Math.hypot(place[0] - x, place[1] - y) - lead);
    }
    for (let i = 0; i < this.points.length; i += 2) {
      const [dx, dy] = [this.points[i] - x, this.points[i + 1] - y];
      offer("node", i / 2, Math.sqrt(dx * dx + dy * dy) - lead);
    }
    const around = [x - reach, y - reach, x + reach, y + reach];
    this.lines.forEach((line, link) => {
      if (overlap(this.boxes[link], around)) offer("link", link, distanceTo(line, x, y));
    });
    return found;
  }
}

// A box is: least x, least y, greatest x, greatest y.
function boxOf(lines) {
  const box = [Infinity, Infinity, -Infinity, -Infinity];
  for (const line of lines) {
    line.forEach((value, i) => {
      box[i % 2] = Math.min(box[i % 2], value);
      box[2 + (i % 2)] = Math.max(box[2 + (i % 2)], value);
    });
  }
  return box;
}

function overlap(a, b) {
  return a[0] <= b[2] && b[0] <= a[2] && a[1] <= b[3] && b[1] <= a[3];
}

function lengthOf(line) {
  let length = 0;
  for (let i = 0; i + 2 < line.length; i += 2) {
    length += Math.hypot(line[i + 2] - line[i], line[i + 3] - line[i + 1]);
  }
  return length;
}

function distanceTo(line, x, y) {
  let least = Infinity;
  for (let i = 0; i + 2 < line.length; i += 2) {
    const [dx, dy] = [line[i + 2] - line[i], line[i + 3] - line[i + 1]];
    const [ex, ey] = [x - line[i], y - line[i + 1]];
    const share = clamp((ex * dx + ey * dy) / (dx * dx + dy * dy) || 0, 0, 1);
    least = Math.min(least, Math.hypot(ex - share * dx, ey - share * dy));
  }
  return least;
}
