// The search box, and the values of the selected element. An element is a `kind` and an `index`.

const MOST_MATCHES = 10;

function nameOf(data, { kind, index }) {
  return `${data[kind].types[index]} ${data[kind].ids[index]}`;
}

// The id itself comes first, then in another case, then ids that start with it or hold it.
// A node and a link may share an id, so "pump 10" finds the pump.
function matchesOf(data, typed) {
  const [query, found] = [typed.toLowerCase(), []];
  for (const kind of ["node", "link"]) {
    data[kind].ids.forEach((id, index) => {
      const folded = id.toLowerCase();
      const name = nameOf(data, { kind, index }).toLowerCase();
      const rank = [
        id === typed,
        folded === query || name === query,
        folded.startsWith(query),
        folded.includes(query),
        name.startsWith(query),
      ].indexOf(true);
      if (rank >= 0) found.push({ kind, index, rank });
    });
  }
  return found.sort((a, b) => a.rank - b.rank);
}

function followSearch(box, data, onFound) {
  const [input, list] = box.children;
  let [matches, current] = [[], 0];
  const choose = (match) => {
    list.hidden = true;
    onFound(match);
  };
  const show = () => {
    const options = matches.slice(0, MOST_MATCHES).map((match, i) => {
      const option = make("li", { role: "option", "aria-selected": i === current }, nameOf(data, match));
      option.onpointerdown = () => choose(match);
      return option;
    });
    const rest = matches.length - options.length;
    const remark = rest ? `and ${rest} more` : options.length ? "" : "No node or link has that id";
    list.replaceChildren(...options, ...(remark ? [make("li", {}, remark)] : []));
    list.hidden = !input.value.trim();
  };
  input.oninput = input.onfocus = () => {
    const typed = input.value.trim();
    [matches, current] = [typed ? matchesOf(data, typed) : [], 0];
    show();
  };
  input.onblur = () => (list.hidden = true);
  input.onkeydown = (event) => {
    const move = { ArrowDown: 1, ArrowUp: -1 }[event.key];
    if (event.key === "Enter" && matches.length) choose(matches[current]);
    if (!move || !matches.length) return;
    event.preventDefault();
    current = clamp(current + move, 0, Math.min(matches.length, MOST_MATCHES) - 1);
    show();
  };
}

class Details {
  constructor(element, data, onRow) {
    const [facts, chart] = element.children;
    Object.assign(this, { facts, chart, data, onRow, hint: facts.textContent });
  }

  // The chart is of `wanted` if the element has such a series, and else of the first that it has.
  show(element, row, wanted) {
    const { data, facts, chart } = this;
    chart.replaceChildren();
    chart.onclick = null;
    if (!element) return facts.replaceChildren(this.hint);
    const { kind, index } = element;
    const layers = data[kind].layers.filter((layer) => layer.has(index));
    const changing = layers.filter((layer) => layer.rows > 1);
    const charted = [this.picked, wanted, ...changing].find((layer) => changing.includes(layer));
    const values = layers.map((layer) => {
      const parts = [make("span", {}, layer.label), make("b", {}, layer.text(index, row))];
      if (layer.rows === 1) return make("div", {}, ...parts);
      const button = make("button", { type: "button", "aria-pressed": layer === charted }, ...parts);
      button.onclick = () => {
        this.picked = layer;
        this.show(element, row, wanted);
      };
      return button;
    });
    const end = (which) => data.node.ids[data.link[which][index]];
    facts.replaceChildren(
      make("h3", {}, nameOf(data, element)),
      kind === "link" ? `from ${end("start")} to ${end("end")}` : "",
      make("div", { class: "values" }, ...values),
    );
    if (charted) drawChart(chart, charted, index, data.times, row, this.onRow);
  }
}
