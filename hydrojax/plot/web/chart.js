// One element's values against time. A click on it picks the nearest report.

function drawChart(svg, layer, element, times, row, onRow) {
  const { width, height } = svg.getBoundingClientRect();
  const [left, right, top, bottom] = [62, width - 12, 20, height - 18];
  const values = layer.series(element);
  const [across, up] = [timeAxis(times), valueAxis(layer, values)];
  const x = (time) => left + across.share(time) * (right - left);
  const y = (value) => bottom - up.share(value) * (bottom - top);
  const line = (name, x1, y1, x2, y2) => makeSvg("line", { class: name, x1, y1, x2, y2 });
  const text = (words, x, y, anchor) => makeSvg("text", { x, y, "text-anchor": anchor }, words);

  // A state holds until the next report, and a gap in the values is a gap in the line.
  const path = values.map((value, i) => {
    if (!Number.isFinite(value)) return "";
    const [u, v] = [x(times[i]).toFixed(1), y(value).toFixed(1)];
    if (!Number.isFinite(values[i - 1])) return `M${u} ${v}h0`;
    return layer.words.length ? `H${u}V${v}` : `L${u} ${v}`;
  });
  const now = x(times[row]);
  svg.replaceChildren(
    text(layer.label, left, 11, "start"),
    text(across.label, right, 11, "end"),
    ...up.ticks.flatMap(([value, words]) => [
      line("grid", left, y(value), right, y(value)),
      text(words, left - 5, y(value) + 4, "end"),
    ]),
    ...across.ticks.flatMap(([time, words]) => [
      line("grid", x(time), top, x(time), bottom),
      text(words, x(time), height - 4, "middle"),
    ]),
    makeSvg("path", { class: "series", d: path.join("") }),
    line("now", now, top, now, bottom),
  );
  if (Number.isFinite(values[row])) {
    svg.append(makeSvg("circle", { class: "now", cx: now, cy: y(values[row]), r: 2.5 }));
  }
  svg.onclick = (event) => {
    const clicked = event.clientX - svg.getBoundingClientRect().left;
    const gaps = times.map((time) => Math.abs(x(time) - clicked));
    onRow(gaps.reduce((best, gap, i) => (gap < gaps[best] ? i : best), 0));
  };
}

// An axis has `ticks`, as values with their text, and gives the `share` of its length at a value.
function valueAxis(layer, values) {
  if (layer.words.length) {
    const ticks = layer.words.map((word, i) => [i, word]);
    return { ticks, share: (value) => value / Math.max(ticks.length - 1, 1) };
  }
  const finite = values.filter(Number.isFinite);
  finite.sort((a, b) => a - b);
  let [low, high] = [finite[0] ?? 0, finite.at(-1) ?? 0];
  // Rounding must not look like a change.
  const least = 2e-3 * Math.max(-low, high) || 1;
  if (high - low < least) [low, high] = [low - least / 2, high + least / 2];
  const step = roundStep((high - low) / 4, [1, 2, 5, 10]);
  [low, high] = [Math.floor(low / step) * step, Math.ceil(high / step) * step];
  const ticks = multiples(step, low, high).map((value) => [value, numeral(value, 6)]);
  return { ticks, share: (value) => (value - low) / (high - low) };
}

function timeAxis(times) {
  const [first, last] = [times[0], times.at(-1)];
  const span = last - first;
  // Reports that crowd at the start, as a step response's do, get a logarithmic axis.
  if (first > 0 && last > 100 * first && times[times.length >> 1] - first < span / 20) {
    const powers = multiples(1, Math.log10(first), Math.log10(last));
    return {
      label: "time (s)",
      ticks: powers.map((power) => [10 ** power, numeral(10 ** power)]),
      share: (time) => Math.log(time / first) / Math.log(last / first),
    };
  }
  const [unit, size] =
    span <= 600 ? ["s", 1] : span < 7200 ? ["min", 60] : span <= 4 * 86400 ? ["h", 3600] : ["d", 86400];
  const steps = unit === "h" && span > 8 * 3600 ? [1.2, 2, 3, 6, 12] : [1, 2, 5, 10];
  const step = roundStep(span / size / 8, steps);
  return {
    label: `time (${unit})`,
    ticks: multiples(step, first / size, last / size).map((t) => [t * size, numeral(t, 6)]),
    share: (time) => (time - first) / span,
  };
}

function roundStep(least, steps) {
  const power = 10 ** Math.floor(Math.log10(least));
  return power * (steps.find((step) => step * power >= least) ?? 10);
}

function multiples(step, low, high) {
  const [first, last] = [Math.ceil(low / step - 1e-6), Math.floor(high / step + 1e-6)];
  return Array.from({ length: last - first + 1 }, (_, i) => (first + i) * step);
}
