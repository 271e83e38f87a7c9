// Draws each <div class="explorer"> of the report with plotly.js. Its data are as `Explorer.packed` wrote them.
"use strict";
(() => {
  const PALETTE = ["#0072b2", "#d55e00", "#009e73", "#e69f00", "#cc79a7", "#56b4e9", "#000000", "#888888"];
  const SIGNED = [[0, "#053061"], [0.25, "#67a9cf"], [0.5, "#f7f7f7"], [0.75, "#ef8a62"], [1, "#67001f"]];
  const CONFIG = {
    responsive: true,
    displaylogo: false,
    modeBarButtons: [["zoom2d", "pan2d", "resetScale2d", "toImage"]],
  };

  async function inflated(base64) {
    const bytes = Uint8Array.from(atob(base64), (letter) => letter.charCodeAt(0));
    const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
    return new Uint8Array(await new Response(stream).arrayBuffer());
  }

  // Plotly reads some tags in its labels, and a user's text must stay text.
  const literal = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
  const product = (counts) => counts.reduce((a, b) => a * b, 1);

  function element(tag, properties, ...children) {
    const made = Object.assign(document.createElement(tag), properties);
    made.append(...children);
    return made;
  }

  // The part of an array that the sliders choose, with null for a gap.
  function reader(arrays, setting) {
    return ({ offset, shape, sliders }) => {
      const count = product(shape);
      const length = product(shape.slice(sliders.length));
      const first = length * sliders.reduce((index, slider, axis) => index * shape[axis] + setting[slider], 0);
      const number = new DataView(new ArrayBuffer(4));
      return Array.from({ length }, (_, index) => {
        for (let byte = 0; byte < 4; byte++) number.setUint8(byte, arrays[offset + byte * count + first + index]);
        const value = number.getFloat32(0, true);
        return Number.isFinite(value) ? value : null;
      });
    };
  }

  function curve({ name, x, y, style, colour }, read) {
    const color = PALETTE[colour % PALETTE.length];
    const quiet = { hoverinfo: "skip", hovertemplate: "" };
    const looks = {
      dashed: { line: { color, dash: "dash" } },
      dotted: { line: { color, dash: "dot" } },
      points: { mode: "markers" },
      "line-points": { mode: "lines+markers" },
      ring: { mode: "markers", marker: { color, size: 14, symbol: "circle-open", line: { width: 2 } }, ...quiet },
      outline: { line: { color: "#bbbbbb", width: 0.7 }, ...quiet },
    };
    return {
      x: read(x),
      y: read(y),
      name: literal(name),
      showlegend: name !== "",
      mode: "lines",
      line: { color },
      marker: { color },
      hovertemplate: "%{x:.5~g}, <b>%{y:.4~g}</b>" + (name ? "" : "<extra></extra>"),
      ...looks[style],
    };
  }

  function heatmap({ label, x, y, z, limits, scale, place, places }, read) {
    const [across, up, values] = [x, y, z].map(read);
    const rows = (flat) => up.map((_, row) => flat.slice(row * across.length, (row + 1) * across.length));
    const logarithmic = scale === "logarithmic";
    const height = (value) => (logarithmic && value !== null ? Math.log10(Math.max(value, limits[0])) : value);
    const decades = logarithmic ? { dtick: 1, tickprefix: "10<sup>", ticksuffix: "</sup>" } : {};
    const digits = (value) => Number(value.toPrecision(3))[Math.abs(value) < 1e-3 && value ? "toExponential" : "toString"]();
    // Below a logarithmic scale lies mostly the solver's own error.
    const written = (value) => (value === null ? "" : logarithmic && value < limits[0] ? `under ${digits(limits[0])}` : digits(value));
    const names = places.map(literal);
    return {
      type: "heatmap",
      x: across,
      y: up,
      z: rows(values.map(height)),
      zmin: height(limits[0]),
      zmax: height(limits[1]),
      customdata: rows(values.map(written)),
      text: place ? rows(read(place).map((index) => names[index] ?? "")) : undefined,
      colorscale: scale === "signed" ? SIGNED : "Viridis",
      colorbar: { title: { text: literal(label), side: "right" }, thickness: 16, exponentformat: "power", ...decades },
      hoverongaps: false,
      hovertemplate: `<b>%{customdata}</b>${place ? " in %{text}" : ""}<br>at %{x:.7~g}, %{y:.7~g}<extra></extra>`,
    };
  }

  function layout(chart) {
    const axis = (label, log) => ({
      title: { text: literal(label) },
      type: log ? "log" : "linear",
      visible: label !== "",
      automargin: true,
      constrain: "domain",
      showgrid: !chart.surface,
      zeroline: !chart.surface,
      exponentformat: chart.aspect ? "none" : "power",
    });
    const toScale = chart.aspect ? { scaleanchor: "x", scaleratio: chart.aspect } : {};
    const limits = chart.y_limits ? { range: [...chart.y_limits] } : {};
    return {
      xaxis: axis(chart.x_label, chart.log_x),
      yaxis: { ...axis(chart.y_label, chart.log_y), ...toScale, ...limits },
      height: chart.aspect ? 560 : 380,
      margin: { t: 30, r: 20, b: 50, l: 60 },
      font: { family: "system-ui, sans-serif" },
      legend: { orientation: "h", yanchor: "bottom", y: 1.02 },
      hovermode: "closest",
      hoverlabel: { namelength: -1 },
      uirevision: chart.name, // so that a zoom outlasts the move of a slider
    };
  }

  async function explore(box) {
    const [bytes] = await Promise.all([inflated(box.dataset.packed), library()]);
    const end = bytes.indexOf(10);
    const { charts, sliders, notes } = JSON.parse(new TextDecoder().decode(bytes.subarray(0, end)));
    const options = charts.map(({ name }) => element("option", { textContent: name }));
    const choice = element("select", { hidden: charts.length < 2, ariaLabel: "What to show" }, ...options);
    const inputs = sliders.map(({ labels, start }) => element("input", { type: "range", max: labels.length - 1, value: start }));
    const outputs = sliders.map(() => element("output", {}));
    const [plot, note] = [element("div", { className: "chart" }), element("p", { className: "readout" })];
    const controls = inputs.map((input, index) => element("label", {}, input, outputs[index]));
    box.replaceChildren(element("div", { className: "controls" }, choice, ...controls), note, plot);

    function draw() {
      const [chart, setting] = [charts[choice.selectedIndex], inputs.map((input) => input.valueAsNumber)];
      const read = reader(bytes.subarray(end + 1), setting);
      sliders.forEach(({ labels }, index) => (outputs[index].textContent = labels[setting[index]]));
      note.textContent = notes[setting.reduce((at, step, index) => at * sliders[index].labels.length + step, 0)] ?? "";
      const traces = chart.traces.map((trace) => curve(trace, read));
      return Plotly.react(plot, chart.surface ? [heatmap(chart.surface, read), ...traces] : traces, layout(chart), CONFIG);
    }
    for (const control of [choice, ...inputs]) control.addEventListener("input", draw);
    await draw();
    box.classList.add("ready");
  }

  let loading;
  const library = () =>
    (loading ??= inflated(document.getElementById("plotly").textContent).then((bytes) =>
      document.head.append(element("script", { textContent: new TextDecoder().decode(bytes) })),
    ));

  // A chart is drawn when it comes into view, so that a report with many opens at once.
  const watcher = new IntersectionObserver(
    (entries) => {
      for (const { target } of entries.filter((entry) => entry.isIntersecting)) {
        watcher.unobserve(target);
        explore(target);
      }
    },
    { rootMargin: "300px" },
  );
  document.querySelectorAll(".explorer").forEach((box) => watcher.observe(box));
})();
