"use strict";
const data = JSON.parse(document.getElementById("data").textContent);
const byId = (id) => document.getElementById(id);

const PALETTE = ["#0072b2", "#d55e00", "#009e73", "#8e44ad", "#e69f00", "#cc79a7", "#56b4e9", "#8c564b",
  "#6b8e23", "#17344f", "#e6194b", "#20b2aa"];
const NAMES = [...new Set(data.boards.flatMap((board) => board.entries.map((entry) => entry.name)))]
  .filter((name) => name !== "none");
const colour = (name) => (name === "none" ? "#7d8794" : PALETTE[NAMES.indexOf(name) % PALETTE.length]);

// Plotly reads tags and links in its labels, so a user's text goes in escaped.
const literal = (text) => text.replace(/[&<>%]/g, (character) => `&#${character.charCodeAt(0)};`);
const label = (text) => literal(text.length > 28 ? `${text.slice(0, 10)}…${text.slice(-17)}` : text);

const axis = (title, more) => ({
  title: { text: title, standoff: 8 }, gridcolor: "#e9edf2", zeroline: false, automargin: true,
  ticklabelstandoff: 4, ...more,
});

function draw(id, traces, layout) {
  const common = {
    font: { family: "system-ui, sans-serif", size: 12, color: "#1c2430" },
    margin: { l: 60, r: 16, t: 24, b: 44 }, showlegend: false, height: 400,
  };
  const config = { responsive: true, displaylogo: false, modeBarButtons: [["toImage", "resetScale2d"]] };
  Plotly.newPlot(id, traces, { ...common, ...layout }, config);
}

// A label goes above its point, or to the first free side where neighbours crowd it.
function labelPositions(entries, x) {
  const scaled = (values) => {
    const [low, high] = [Math.min(...values), Math.max(...values)];
    return values.map((value) => (value - low) / (high - low || 1));
  };
  const [xs, ys] = [scaled(x).map((v) => v * 380), scaled(entries.map((e) => e.throughput_tok_s)).map((v) => v * 290)];
  const taken = xs.map((at, i) => ({ x: at, y: ys[i], width: 10 }));
  return entries.map((entry, i) => {
    const width = 6.5 * Math.min(entry.name.length, 28);
    const side = width / 2 + 9;
    const places = [["top center", 0, 15], ["bottom center", 0, -15], ["middle right", side, 0],
      ["middle left", -side, 0], ["top right", side, 15], ["bottom right", side, -15], ["top left", -side, 15]]
      .map(([name, dx, dy]) => ({ name, x: xs[i] + dx, y: ys[i] + dy, width }));
    const clear = (a) => taken.every((b) => Math.abs(a.x - b.x) > (a.width + b.width) / 2 || Math.abs(a.y - b.y) > 12);
    const inside = places.filter((a) => a.x - width / 2 > -30 && a.x + width / 2 < 420);
    const place = inside.find(clear) ?? inside[0] ?? places[0];
    taken.push(place);
    return place.name;
  });
}

function drawPlane(board) {
  const entries = board.entries.filter((entry) => !entry.diverged);
  const front = entries.filter((entry) => entry.on_front).sort((a, b) => a.violation_pu_s - b.violation_pu_s);
  const points = (some) => ({ x: some.map((e) => e.violation_pu_s), y: some.map((e) => e.throughput_tok_s / 1e6) });
  const { x } = points(entries);
  const logarithmic = x.length > 1 && Math.min(...x) > 0 && Math.max(...x) > 8 * Math.min(...x);
  draw("plane", [
    { ...points(front), name: "front", mode: "lines", hoverinfo: "skip", line: { color: "#9aa6b6", dash: "dot", shape: "hv" } },
    {
      ...points(entries), name: "entries", mode: "markers+text", cliponaxis: false,
      text: entries.map((entry) => label(entry.name)),
      textposition: labelPositions(entries, logarithmic ? x.map(Math.log10) : x),
      marker: { size: 12, color: entries.map((entry) => colour(entry.name)), line: { color: "#fff", width: 1 } },
      hovertemplate: "<b>%{text}</b><br>%{x:.2f} pu·s<br>%{y:.3f} M tokens/s<extra></extra>",
    },
  ], {
    xaxis: axis("Violation (pu·s)", logarithmic ? { type: "log", dtick: "D2", minorloglabels: "complete" } : {}),
    yaxis: axis("Throughput (M tokens/s)"),
  });
}

function drawSpread(board) {
  // A square-root axis shows the zeros, which a logarithmic one would drop.
  const largest = Math.max(...board.entries.map((entry) => Math.max(...entry.violations_pu_s))) || 1;
  const ticks = [0, 0.03, 0.1, 0.3, 0.6, 1].map((share) => Number((share * largest).toPrecision(1)));
  const traces = board.entries.map((entry, row) => ({
    type: "box", orientation: "h", y0: row, x: entry.violations_pu_s.map(Math.sqrt),
    text: entry.violations_pu_s.map((value, i) => `${literal(board.scenarios[i])}: ${value.toFixed(2)} pu·s`),
    boxpoints: "all", pointpos: 0, jitter: 0.6, hoveron: "points", hoverinfo: "text",
    marker: { color: colour(entry.name), size: 4, opacity: 0.7 }, line: { width: 1 },
  }));
  draw("spread", traces, {
    xaxis: axis("Violation (pu·s, √ scale)", { tickvals: ticks.map(Math.sqrt), ticktext: ticks.map(String) }),
    yaxis: axis("", {
      autorange: "reversed", showgrid: false, tickvals: board.entries.map((_, row) => row),
      ticktext: board.entries.map((entry) => `${label(entry.name)} `),
    }),
  });
}

function drawEpisode(board) {
  const traceOf = (entry) => entry.traces.find((trace) => trace.scenario === byId("scenario").value);
  const boxes = [...byId("agents").querySelectorAll("input")];
  const shown = board.entries.filter((entry, i) => boxes[i].checked && traceOf(entry));
  const deployments = Object.keys(board.entries.map(traceOf).find(Boolean).batch_size);
  const panels = [["Lowest and highest voltage (pu)", 260], ["Datacenter power (MW)", 150],
    ...deployments.map((name) => [`Batch size, ${literal(name)}`, 76])];
  const traces = shown.flatMap((entry) => {
    const trace = traceOf(entry);
    const line = (y, panel, shape) => ({
      x: y.map((_, i) => i * trace.step_s), y, yaxis: `y${panel + 1}`, name: label(entry.name), mode: "lines",
      line: { color: colour(entry.name), width: 1.6, shape }, hoverlabel: { namelength: -1 },
    });
    return [line(trace.min_voltage_pu, 0), line(trace.max_voltage_pu, 0), line(trace.datacenter_mw, 1),
      ...deployments.map((name, i) => line(trace.batch_size[name] ?? [], i + 2, "hv"))];
  });

  const gap = 32;
  const height = panels.reduce((sum, [, size]) => sum + size + gap, 0);
  const [low, high] = data.band_pu;
  const layout = {
    height: height + 50, margin: { l: 50, r: 16, t: 6, b: 44 }, hovermode: "x", annotations: [],
    xaxis: axis("Time (s)", { anchor: `y${panels.length}` }),
    shapes: [{ type: "rect", xref: "paper", x0: 0, x1: 1, y0: low, y1: high, layer: "below",
      fillcolor: "rgba(0,158,115,0.07)", line: { color: "rgba(0,158,115,0.6)", width: 1, dash: "dash" } }],
  };
  const sizes = board.entries.flatMap((entry) => Object.values(traceOf(entry)?.batch_size ?? {}).flat());
  const range = [Math.min(...new Set(sizes)) / 1.4, Math.max(...new Set(sizes)) * 1.4].map(Math.log10);
  let top = height;
  panels.forEach(([title, size], panel) => {
    top -= gap;
    const ladder = panel > 1 ? { type: "log", range, tickvals: [2, 8, 32, 128, 512, 2048] } : {};
    layout[`yaxis${panel ? panel + 1 : ""}`] = axis("", { domain: [(top - size) / height, top / height], ...ladder });
    layout.annotations.push({ text: `<b>${title}</b>`, showarrow: false, xref: "paper", yref: "paper",
      x: 0, y: top / height, xanchor: "left", yanchor: "bottom" });
    top -= size;
  });
  draw("episode", traces, layout);
}

function showViewer(board) {
  const scenarios = [...new Set(board.entries.flatMap((entry) => entry.traces.map((trace) => trace.scenario)))];
  byId("viewer").hidden = !scenarios.length;
  if (!scenarios.length) return;
  byId("scenario").replaceChildren(...scenarios.map((name) => new Option(name, name)));
  byId("agents").replaceChildren(...board.entries.map((entry, place) => {
    const box = Object.assign(document.createElement("input"), { type: "checkbox", disabled: !entry.traces.length });
    box.checked = !box.disabled && (board.entries.length <= 4 || !place || ["none", "ofo"].includes(entry.name));
    const chip = document.createElement("label");
    chip.style.setProperty("--colour", colour(entry.name));
    chip.append(box, entry.name);
    return chip;
  }));
  byId("scenario").onchange = byId("agents").onchange = () => drawEpisode(board);
  drawEpisode(board);
}

function showBoard() {
  const index = byId("board").selectedIndex;
  document.querySelectorAll(".board").forEach((section, i) => { section.hidden = i !== index; });
  for (const show of [drawPlane, drawSpread, showViewer]) show(data.boards[index]);
}

function sortBy(heading) {
  const body = heading.closest("table").tBodies[0];
  const sign = heading.ariaSort === "ascending" ? -1 : 1;
  for (const other of heading.parentElement.cells) other.ariaSort = null;
  heading.ariaSort = sign > 0 ? "ascending" : "descending";
  const value = (row) => row.cells[heading.cellIndex].dataset.value;
  const compare = heading.classList.contains("number") ? (a, b) => a - b : (a, b) => a.localeCompare(b);
  const emptyLast = (a, b) => (a === "") - (b === "") || sign * compare(a, b);
  body.append(...[...body.rows].sort((a, b) => emptyLast(value(a), value(b))));
}

for (const heading of document.querySelectorAll("th")) heading.onclick = () => sortBy(heading);
for (const row of document.querySelectorAll("tbody tr")) row.style.setProperty("--colour", colour(row.dataset.name));
byId("board").onchange = showBoard;
showBoard();
