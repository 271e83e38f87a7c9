// Draws each <div class="explorer"> of the report with plotly.js. Its data are as `Explorer.packed` wrote them, and
// what they mean is told in charts/chart.py.
"use strict";
(() => {
  const POINT = 4 / 3; // pixels
  const NARROW = 560; // pixels, below which a colour bar goes under its chart
  const STRIP = 0.06; // of a chart's height
  const DASHES = { line: "solid", dashed: "dash", dotted: "dot" };
  const GLYPHS = { circle: "●○", square: "■□", diamond: "◆◇", "triangle-up": "▲△", "triangle-down": "▼▽", x: "××", star: "★☆" };
  const CONFIG = { displaylogo: false, showTips: false, modeBarButtons: [["zoom2d", "pan2d", "resetScale2d", "toImage"]] };
  const HAS_TOUCH = matchMedia("(any-pointer: coarse)").matches;

  async function inflated(base64) {
    const bytes = Uint8Array.from(atob(base64), (letter) => letter.charCodeAt(0));
    const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
    return new Uint8Array(await new Response(stream).arrayBuffer());
  }

  // Plotly reads some tags in its labels and %{...} in its templates, and a user's text must stay text.
  const literal = (text) =>
    text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;").replaceAll("%", "&#37;").replaceAll("\n", "<br>");
  const withUnit = (label, unit) => (label && unit ? `${label} (${unit})` : label);
  const wrapped = (text, letters) => text.replace(new RegExp(`(.{1,${letters}})(?: +|$)`, "g"), "$1\n").trimEnd();
  const faded = ({ colour, opacity }) => `rgba(${colour.match(/\w\w/g).map((hex) => parseInt(hex, 16))},${opacity})`;
  const position = (axis, value) => (axis.log ? Math.log10(value) : value);

  function element(tag, properties, ...children) {
    const made = Object.assign(document.createElement(tag), properties);
    made.append(...children);
    return made;
  }

  // An array's numbers, with null for a gap.
  function reader(arrays) {
    const number = new DataView(new ArrayBuffer(4));
    return ({ offset, length, origin }) =>
      Array.from({ length }, (_, index) => {
        for (let byte = 0; byte < 4; byte++) number.setUint8(byte, arrays[offset + byte * length + index]);
        const value = number.getFloat32(0, true);
        return Number.isFinite(value) ? value + origin : null;
      });
  }

  // A line of the label under the pointer, such as "time: 3 years". It must fit a phone.
  const reading = (label, value, unit) =>
    [label && `${literal(wrapped(label, 28))}:`, value, literal(unit)].filter(Boolean).join(" ");

  function coordinate(chart, name, digits) {
    const { label, unit, ticks } = chart[name];
    const isNamed = ticks.some(([at, text]) => Number(text.replace("−", "-")) !== at);
    return reading(label, isNamed ? `%{${name}}` : `%{${name}:.${digits}~g}`, unit);
  }

  function curves({ x, y, look, name, is_quiet }, chart, read) {
    const hover = is_quiet
      ? { hoverinfo: "skip" }
      : { hovertemplate: [name && literal(name), coordinate(chart, "x", 5), `<b>${coordinate(chart, "y", 4)}</b><extra></extra>`].filter(Boolean).join("<br>") };
    const trace = { x: read(x), y: read(y), name: literal(name), hoveron: "points", ...hover };
    if (look.filled) {
      const hatch = look.hatch ? { fillpattern: { shape: look.hatch, fgcolor: look.colour, bgcolor: "rgba(0,0,0,0)", solidity: 0.12 } } : {};
      return [{ ...trace, mode: "lines", line: { width: 0, color: look.colour }, fill: "toself", fillcolor: faded(look), ...hatch }];
    }
    const line = { color: faded(look), width: POINT * look.width, dash: DASHES[look.stroke] };
    const marker = {
      symbol: look.marker === "x" ? "x-thin" : look.marker || "circle",
      size: POINT * (look.size + 1),
      color: { full: faded(look), white: "white", open: "rgba(0,0,0,0)" }[look.face],
      line: { color: look.rim || faded(look), width: look.size < 2 ? 0 : 1 },
    };
    const mode = [look.stroke !== "none" && "lines", look.marker && "markers"].filter(Boolean).join("+");
    const rim = { x: trace.x, y: trace.y, mode: "lines", line: { color: look.rim, width: line.width + 2 }, hoverinfo: "skip" };
    return [...(look.rim && !look.marker ? [rim] : []), { ...trace, mode, line, marker }];
  }

  function shapes({ axis, at, to, look }, read, layer) {
    const [other, starts, ends] = [axis === "x" ? "y" : "x", read(at), read(to ?? at)];
    const drawn = to
      ? { type: "rect", fillcolor: faded(look), line: { width: 0 } }
      : { type: "line", line: { color: faded(look), width: POINT * look.width, dash: DASHES[look.stroke] } };
    const across = { [`${other}ref`]: `${other} domain`, [`${other}0`]: 0, [`${other}1`]: 1 };
    return starts.map((start, index) => ({ ...drawn, ...across, layer, [`${axis}0`]: start, [`${axis}1`]: ends[index] }));
  }

  const annotation = ({ text, x, y, side: [across, up], is_italic }, chart) => ({
    text: is_italic ? `<i>${literal(text)}</i>` : literal(text),
    x: position(chart.x, x),
    y: position(chart.y, y),
    xanchor: ["right", "center", "left"][across + 1],
    yanchor: ["top", "middle", "bottom"][up + 1],
    xshift: 3 * across,
    yshift: 3 * up,
    showarrow: false,
    borderpad: 0,
    font: { size: 11 },
    bgcolor: is_italic ? undefined : "rgba(255,255,255,0.75)",
  });

  function byValue({ scale, label, unit }, values, bar) {
    const logarithmic = scale.kind === "logarithmic";
    const height = (value) => (logarithmic && value !== null ? Math.log10(Math.max(value, scale.low)) : value);
    const decades = logarithmic && scale.high >= 100 * scale.low ? { dtick: 1 } : {};
    const powers = logarithmic ? { tickprefix: "10<sup>", ticksuffix: "</sup>", ...decades } : {};
    const digits = (value) => Number(value.toPrecision(3))[Math.abs(value) < 1e-3 && value ? "toExponential" : "toString"]();
    // Below a logarithmic scale lies mostly the solver's own error.
    const written = (value) => (value === null ? "" : logarithmic && value < scale.low ? `under ${digits(scale.low)}` : digits(value));
    return {
      heights: values.map(height),
      words: values.map(written),
      answer: reading("", "%{customdata}", unit),
      zmin: height(scale.low),
      zmax: height(scale.high),
      colorscale: scale.colours.map((colour, index) => [index / (scale.colours.length - 1), colour]),
      colorbar: { thickness: 14, exponentformat: "power", ...powers, ...bar(withUnit(label, unit)) },
    };
  }

  function byCategory({ categories }, values) {
    const [names, count] = [categories.map(([name]) => literal(name)), categories.length];
    return {
      heights: values,
      words: values.map((index) => names[index] ?? ""),
      answer: "%{customdata}",
      zmin: -0.5,
      zmax: count - 0.5,
      colorscale: categories.flatMap(([, colour], index) => [[index / count, colour], [(index + 1) / count, colour]]),
      showscale: false,
    };
  }

  function heatmap(surface, read, bar, where) {
    const [x, y, values] = [surface.x, surface.y, surface.z].map(read);
    const rows = (flat) => y.slice(1).map((_, row) => flat.slice(row * (x.length - 1), (row + 1) * (x.length - 1)));
    const { heights, words, answer, ...colours } = surface.scale ? byValue(surface, values, bar) : byCategory(surface, values);
    const places = surface.places.map(literal);
    return {
      type: "heatmap",
      x,
      y,
      z: rows(heights),
      customdata: rows(words),
      text: surface.place ? rows(read(surface.place).map((index) => places[index] ?? "")) : undefined,
      hoverongaps: false,
      hovertemplate: `<b>${answer}</b>${surface.place ? " in %{text}" : ""}<br>${where.join("<br>")}<extra></extra>`,
      ...colours,
    };
  }

  // A map is as tall as its width asks for, within the screen.
  function sizes(chart, width) {
    const narrow = width < NARROW;
    const hasBar = chart.surfaces.some(({ scale }) => scale);
    const bare = narrow && chart.aspect && chart.surfaces.length > 0; // A map needs all the width, and the pointer tells where it is.
    const margin = { t: 26, r: hasBar && !narrow ? 110 : bare ? 2 : 12, b: bare ? 6 : 50, l: bare ? 2 : 58 };
    const below = hasBar && narrow ? 70 : 0;
    const span = ({ limits }) => Math.abs(limits[1] - limits[0]);
    const inner = width - margin.l - margin.r;
    const tall = chart.aspect ? Math.min((inner * chart.aspect * span(chart.y)) / span(chart.x), 560) : Math.min(0.9 * inner, 320);
    const height = Math.max(tall, narrow ? 40 : 140);
    const bar = (title) =>
      narrow
        ? { orientation: "h", yref: "container", y: 0, yanchor: "bottom", ypad: 2, title: { text: literal(wrapped(title, 52)), side: "bottom" } }
        : { title: { text: literal(wrapped(title, Math.max(20, Math.round(height / 7)))), side: "right" } };
    return { bare, bar, margin: { ...margin, b: margin.b + below }, height: height + margin.t + margin.b + below };
  }

  function axisOf(chart, name, { bare }) {
    const axis = chart[name];
    const [low, high] = [...axis.limits].sort((a, b) => a - b);
    const isPlain = axis.log && low >= 1e-4 && high <= 1e5; // 0.2, 0.5, 1 in place of powers of ten
    const ticks = axis.ticks.length ? { tickmode: "array", tickvals: axis.ticks.map(([at]) => at), ticktext: axis.ticks.map(([, text]) => literal(text)) } : {};
    return {
      title: { text: literal(wrapped(withUnit(axis.label, axis.unit), 42)), standoff: 6 },
      type: axis.log ? "log" : "linear",
      range: axis.limits.map((end) => position(axis, end)),
      visible: axis.is_visible && !bare,
      automargin: true,
      constrain: "domain",
      showgrid: false,
      zeroline: false,
      showline: true,
      ticks: "outside",
      exponentformat: chart.aspect || isPlain ? "none" : "power",
      ...(isPlain && { dtick: high < 2000 * low ? "D2" : 1, minorloglabels: "complete" }),
      ...ticks,
    };
  }

  // The traces and the layout. `hidden` has the names of the marks to leave out.
  function described(chart, read, width, hidden) {
    const size = sizes(chart, width);
    const marks = (type) => chart.marks.filter((mark) => mark.type === type && !hidden.has(mark.name));
    const where = ["x", "y"].filter((name) => chart[name].is_visible).map((name) => coordinate(chart, name, chart.aspect ? 7 : 4));
    const painted = ({ scale, categories }) => scale || categories.length;
    const layout = {
      xaxis: axisOf(chart, "x", size),
      yaxis: { ...axisOf(chart, "y", size), domain: [0, 1 - STRIP * chart.strips.length] },
      shapes: marks("Rules").flatMap((rules) => shapes(rules, read, chart.surfaces.length ? "above" : "below")),
      annotations: marks("Label").map((label) => annotation(label, chart)),
      width,
      height: size.height,
      margin: size.margin,
      font: { family: "system-ui, sans-serif" },
      showlegend: false,
      hovermode: "closest",
    };
    if (chart.aspect) Object.assign(layout.yaxis, { scaleanchor: "x", scaleratio: chart.aspect });
    const strips = chart.strips.filter(painted).map((strip, index) => {
      const foot = layout.yaxis.domain[1] + STRIP * (index + 0.15);
      const named = { tickvals: [0.5], ticktext: [literal(strip.label)], automargin: true, showgrid: false, zeroline: false };
      layout[`yaxis${index + 2}`] = { domain: [foot, Math.min(foot + 0.85 * STRIP, 1)], fixedrange: true, ...named };
      return { ...heatmap(strip, read, size.bar, where.slice(0, 1)), yaxis: `y${index + 2}` };
    });
    const surfaces = chart.surfaces.filter(painted).map((surface) => heatmap(surface, read, size.bar, where));
    return [[...surfaces, ...strips, ...marks("Trace").flatMap((trace) => curves(trace, chart, read))], layout];
  }

  function swatch(look) {
    const made = element("span", { className: "swatch", textContent: GLYPHS[look.marker]?.[look.face === "full" ? 0 : 1] ?? look.hatch.repeat(3) });
    made.style.color = look.colour;
    if (look.filled && !look.hatch) Object.assign(made.style, { background: faded(look), outline: "1px solid #999" });
    if (look.stroke !== "none") {
      const stroke = look.stroke === "line" ? "solid" : look.stroke;
      made.append(element("span", { style: `border-top: 2px ${stroke} ${faded(look)}; background: ${look.rim}; outline: 1px solid ${look.rim || "transparent"}` }));
    }
    return made;
  }

  // The legend is text below the chart, where it wraps and hides nothing. An entry turns its marks off and on.
  const legendOf = (chart, hidden, redraw) =>
    chart.legend.map(([name, look]) => {
      if (!chart.marks.some((mark) => mark.name === name)) return element("span", {}, swatch(look), name);
      const onclick = () => (hidden.delete(name) || hidden.add(name), redraw());
      return element("button", { onclick, ariaPressed: !hidden.has(name) }, swatch(look), name);
    });

  async function explore(box) {
    const [bytes] = await Promise.all([inflated(box.dataset.packed), library()]);
    const end = bytes.indexOf(10);
    const { views, sliders, notes } = JSON.parse(new TextDecoder().decode(bytes.subarray(0, end)));
    const [read, hidden] = [reader(bytes.subarray(end + 1)), new Set()];
    const options = views.map(({ name }) => element("option", { textContent: name }));
    const choice = element("select", { hidden: views.length < 2, ariaLabel: "What to show" }, ...options);
    const inputs = sliders.map(({ labels, start }) => element("input", { type: "range", max: labels.length - 1, value: start }));
    const outputs = sliders.map(() => element("output", {}));
    // On a touch screen a swipe scrolls the page, until the reader asks to zoom.
    const zooms = element("input", { type: "checkbox", checked: !HAS_TOUCH });
    const controls = inputs.map((input, index) => element("label", {}, input, outputs[index]));
    if (HAS_TOUCH) controls.push(element("label", {}, zooms, "drag to zoom"));
    const [note, title, plot, legend] = ["readout", "title", "chart", "legend"].map((className) => element("div", { className }));
    box.replaceChildren(element("div", { className: "controls" }, choice, ...controls), note, title, plot, legend);

    function draw() {
      const [view, setting] = [views[choice.selectedIndex], inputs.map((input) => input.valueAsNumber)];
      const chosen = (list, by) => list[by.reduce((at, slider) => at * sliders[slider].labels.length + setting[slider], 0)];
      const chart = chosen(view.charts, view.sliders);
      sliders.forEach(({ labels }, index) => (outputs[index].textContent = labels[setting[index]]));
      note.textContent = chosen(notes, [...sliders.keys()]) ?? "";
      title.textContent = chart ? chart.title : "There is nothing to draw here.";
      legend.replaceChildren(...(chart ? legendOf(chart, hidden, draw) : []));
      plot.style.visibility = chart ? "" : "hidden";
      if (!chart) return;
      const [traces, layout] = described(chart, read, plot.clientWidth, hidden);
      if (view.cursor !== null) {
        const at = sliders[view.cursor].values[setting[view.cursor]];
        layout.shapes.push({ type: "line", x0: at, x1: at, yref: "y domain", y0: 0, y1: 1, layer: "below", line: { color: "#cfe8e3", width: 7 } });
      }
      // A zoom outlasts the move of a slider, but belongs to one view.
      Object.assign(layout, { dragmode: zooms.checked && "zoom", uirevision: `${choice.selectedIndex} ${zooms.checked}` });
      return Plotly.react(plot, traces, layout, { ...CONFIG, displayModeBar: zooms.checked && (HAS_TOUCH || "hover") });
    }
    for (const control of [choice, zooms, ...inputs]) control.addEventListener("input", draw);
    await draw();
    new ResizeObserver(() => plot.layout?.width !== plot.clientWidth && plot.clientWidth && draw()).observe(box);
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
