// The explorer: a map of places for one prey, period and quantity, and one place's series.
// Names come from the user, so they reach the page only as text, and Plotly only escaped.
(() => {
  "use strict";
  const byId = (id) => document.getElementById(id);
  const data = JSON.parse(byId("explorer-data").textContent);
  const { places, periods, prey } = data;
  const stored = atob(data.numbers);
  const bytes = new Uint8Array(stored.length);
  for (let i = 0; i < stored.length; i++) bytes[i] = stored.charCodeAt(i);
  const numbers = new Float32Array(bytes.buffer);

  const VIRIDIS = ["#440154", "#482878", "#3e4a89", "#31688e", "#26828e", "#1f9e89", "#35b779", "#6ece58", "#b5de2b", "#fde725"];
  const HEAT = ["#fff7ec", "#fee8c8", "#fdd49e", "#fdbb84", "#fc8d59", "#ef6548", "#d7301f", "#990000"];
  const DIVERGING = ["#8c510a", "#bf812d", "#dfc27d", "#f6e8c3", "#f5f5f5", "#c7eae5", "#80cdc1", "#35978f", "#01665e"];
  const LINES = ["#0072b2", "#d55e00", "#009e73", "#cc79a7"];
  const WIDEST_RATIO = 4.5;
  // `rows` are where a quantity's value, lower limit and upper limit stand among the numbers.
  const QUANTITIES = {
    density: { name: "Density", rows: [0, 1, 2], colours: VIRIDIS, offered: true },
    uncertainty: { name: "Uncertainty", rows: [3], colours: HEAT, offered: data.drawn },
    anomaly: { name: "Anomaly", rows: [4, 5, 6], colours: DIVERGING, offered: data.overYears, ratio: true },
    change: { name: "Change", rows: [7, 8, 9], colours: DIVERGING, offered: data.overYears, ratio: true },
  };
  const pickers = { prey: byId("prey"), period: byId("period"), quantity: byId("quantity"), place: byId("place") };
  const chosen = (name) => Number(pickers[name].value);
  const quantity = () => QUANTITIES[pickers.quantity.value];
  const everyPlace = places.map((_, place) => place);
  const everyPeriod = periods.map((_, period) => period);
  const boxes = everyPlace.filter((place) => places[place].outline);

  function valuesOf(place, period, rows = quantity().rows) {
    const at = (row) => ((row * places.length + place) * prey.length + chosen("prey")) * periods.length + period;
    return [0, 1, 2].map((n) => (n < rows.length ? numbers[at(rows[n])] : NaN));
  }

  // Words

  const rounded = (value) => value.toLocaleString("en-GB", { maximumSignificantDigits: 3 });
  const escaped = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
  const fullName = ({ name, code }) => (name === code ? code : `${name} (${code})`);
  const seasonOf = ({ labels }) => labels.season ?? (labels.quarter ? `Q${labels.quarter}` : "");

  function unitsOf(period, place) {
    const { units, since } = prey[chosen("prey")];
    const season = data.seasons > 1 ? " in the same season" : "";
    return {
      density: units + (places[place]?.summed ? ", summed over units of 25 km²" : ""),
      uncertainty: "SD over mean",
      anomaly: `times the mean of all years${season}`,
      change: `times that of ${since[period % data.seasons]}${season}`,
    }[pickers.quantity.value];
  }

  function isClear([value, lower, upper]) {
    return data.enoughDraws && ((lower > 1 && value > 1) || (upper < 1 && value < 1));
  }

  function valueText(place, period) {
    const values = valuesOf(place, period);
    if (Number.isNaN(values[0])) return "no value";
    const limits = ([, lower, upper]) => (Number.isNaN(lower) ? "" : `95% interval ${rounded(lower)} to ${rounded(upper)}`);
    const parts = [`${rounded(values[0])} ${unitsOf(period, place)}`, limits(values)];
    if (quantity() === QUANTITIES.uncertainty) {
      const density = valuesOf(place, period, QUANTITIES.density.rows);
      parts.push(`density ${rounded(density[0])}`, limits(density));
    }
    if (quantity().ratio && data.drawn && !isClear(values)) parts.push("no clear difference");
    if (!prey[chosen("prey")].surveyed[period]) parts.push("no survey in this period");
    return parts.filter(Boolean).join("; ");
  }

  function describe(place) {
    const { kind } = places[place];
    byId("readout").textContent = `${fullName(places[place])}, ${kind}: ${valueText(place, chosen("period"))}.`;
  }

  // The map

  const scaled = (value) => (quantity() === QUANTITIES.uncertainty ? value : Math.log10(value));

  function colourRange() {
    if (quantity().ratio) return [-Math.log10(WIDEST_RATIO), Math.log10(WIDEST_RATIO)];
    const all = boxes.flatMap((place) => everyPeriod.map((period) => scaled(valuesOf(place, period)[0])));
    const known = all.filter(Number.isFinite).sort((a, b) => a - b);
    const [low = 0, high = 1] = [0.02, 0.99].map((share) => known[Math.floor(share * (known.length - 1))]);
    if (quantity() === QUANTITIES.uncertainty) return [0, high || 1];
    return high - low < 0.01 ? [low - 0.1, high + 0.1] : [Math.max(low, high - 4), high];
  }

  function ticksWithin([low, high]) {
    if (quantity() === QUANTITIES.uncertainty) return {};
    let values = [0.25, 0.5, 1, 2, 4];
    if (!quantity().ratio) {
      const steps = high - low > 2.5 ? [1] : high - low > 0.8 ? [1, 3] : [1, 1.2, 1.5, 2, 3, 5, 7];
      values = [];
      for (let power = Math.floor(low); power <= high; power++) values.push(...steps.map((step) => step * 10 ** power));
    }
    return { tickvals: values.map(Math.log10), ticktext: values.map((v) => (quantity().ratio ? "×" : "") + rounded(v)) };
  }

  function lines(paths, style) {
    const along = (axis) => paths.flatMap((path) => [...path[axis], null]);
    return { type: "scatter", mode: "lines", x: along(0), y: along(1), hoverinfo: "skip", ...style };
  }

  function marks(some, marker) {
    const along = (axis) => some.flatMap((place) => places[place].at[axis]);
    const customdata = some.flatMap((place) => places[place].at[0].map(() => place));
    const text = customdata.map((place) =>
      `<b>${escaped(fullName(places[place]))}</b><br>${escaped(valueText(place, chosen("period"))).replaceAll("; ", "<br>")}`);
    return { type: "scatter", mode: "markers", x: along(0), y: along(1), customdata, text, hoverinfo: "text", marker };
  }

  const LAYOUT = {
    font: { family: "system-ui, sans-serif", size: 12, color: "#1d2429" },
    hoverlabel: { bgcolor: "#fff", bordercolor: "#4b565e", font: { color: "#1d2429" }, align: "left" },
    hovermode: "closest",
    dragmode: false,
  };
  const CONFIG = { displayModeBar: false, responsive: true };

  function drawMap() {
    const { colours, ratio } = quantity();
    const [low, high] = colourRange();
    const value = (place) => valuesOf(place, chosen("period"))[0];
    const shade = (place) =>
      Math.min(Math.max(Math.floor(((scaled(value(place)) - low) / (high - low)) * colours.length), 0), colours.length - 1);
    const filled = colours.map((fillcolor, n) =>
      lines(boxes.filter((place) => shade(place) === n).map((place) => places[place].outline),
        { fill: "toself", fillcolor, line: { color: "#fff", width: 0.4 } }));
    const colorscale = colours.flatMap((colour, n) => [[n / colours.length, colour], [(n + 1) / colours.length, colour]]);
    const colorbar = { orientation: "h", y: -0.07, yanchor: "top", thickness: 12, outlinewidth: 0, ...ticksWithin([low, high]) };
    const clear = boxes.filter((place) => ratio && isClear(valuesOf(place, chosen("period"))));
    const picked = places[chosen("place")];
    const traces = [
      ...filled,
      lines(data.overlay, { line: { color: "#222", width: 1 } }),
      lines(data.land, { fill: "toself", fillcolor: "#d9d5cc", line: { color: "#666", width: 0.5 } }),
      lines(data.graticule, { line: { color: "rgba(120,120,120,.35)", width: 0.5 } }),
      { ...marks(clear, { size: 3.5, color: "#111" }), hoverinfo: "skip" },
      picked.outline
        ? lines([picked.outline], { line: { color: "#e6007e", width: 2.5 } })
        : { ...marks([chosen("place")], { size: 24, symbol: "circle-open", color: "#e6007e", line: { width: 2.5 } }), hoverinfo: "skip" },
      marks(boxes, { size: 2, opacity: 0, color: boxes.map(() => low), cmin: low, cmax: high, colorscale, colorbar }),
      marks(everyPlace.filter((place) => !places[place].outline),
        { size: 12, symbol: "triangle-up", color: "#ff5533", line: { color: "#fff", width: 1 } }),
    ];
    const axis = (n) => ({
      range: [data.bounds[n], data.bounds[n + 2]], tickvals: data.ticks[n][0], ticktext: data.ticks[n][1],
      showgrid: false, zeroline: false, fixedrange: true, constrain: "domain", showline: true, mirror: true, linecolor: "#888",
    });
    const layout = { xaxis: axis(0), yaxis: { ...axis(1), scaleanchor: "x" }, margin: { l: 46, r: 8, t: 6, b: 70 } };
    const dots = ratio && data.enoughDraws ? " Dots mark where the 95% interval excludes no difference." : "";
    const scale = quantity() === QUANTITIES.uncertainty ? "" : " Colours are on a log scale.";
    byId("map-title").textContent =
      `${prey[chosen("prey")].name}, ${periods[chosen("period")].name}: ${quantity().name.toLowerCase()} (${unitsOf(chosen("period"))}).`;
    byId("map-note").textContent = (scale + dots).trim();
    return Plotly.react("map", traces, { ...LAYOUT, ...layout, showlegend: false, hoverdistance: 40 }, CONFIG);
  }

  // The series

  function drawSeries() {
    const place = chosen("place");
    const groups = data.overYears
      ? Array.from({ length: data.seasons }, (_, season) => everyPeriod.filter((period) => period % data.seasons === season))
      : [everyPeriod];
    const traces = groups.map((group, n) => {
      const values = group.map((period) => valuesOf(place, period));
      const known = (value) => (Number.isFinite(value) ? value : null);
      const color = LINES[n % LINES.length];
      const shift = 0.12 * (n - (groups.length - 1) / 2);
      return {
        type: "scatter", mode: "lines+markers", name: escaped(seasonOf(periods[group[0]])), customdata: group,
        x: group.map((period) => (data.overYears ? periods[period].labels.year + shift : escaped(periods[period].name))),
        y: values.map(([value]) => known(value)),
        error_y: {
          array: values.map(([value, , upper]) => known(upper - value)),
          arrayminus: values.map(([value, lower]) => known(value - lower)),
          symmetric: false, width: 0, thickness: 1.3, color,
        },
        marker: {
          color, size: group.map((period) => (period === chosen("period") ? 12 : 6)),
          symbol: group.map((period) => (prey[chosen("prey")].surveyed[period] ? "circle" : "circle-open")),
        },
        line: { color, width: 1.3 }, hoverinfo: "text",
        text: group.map((period) => escaped(`${periods[period].name}: ${valueText(place, period)}`).replaceAll("; ", "<br>")),
      };
    });
    const logged = quantity() !== QUANTITIES.uncertainty;
    const layout = {
      xaxis: { fixedrange: true, showgrid: false, ...(data.overYears ? { tickformat: "d", dtick: Math.ceil(groups[0].length / 6) } : { type: "category" }) },
      yaxis: { fixedrange: true, automargin: true, exponentformat: "none", minorloglabels: "complete", type: logged ? "log" : "linear", rangemode: "tozero" },
      shapes: quantity().ratio ? [{ type: "line", xref: "paper", x0: 0, x1: 1, y0: 1, y1: 1, line: { color: "#888", width: 1 } }] : [],
      showlegend: groups.length > 1, legend: { orientation: "h", y: 1.02, yanchor: "bottom" }, margin: { l: 46, r: 8, t: 26, b: 30 },
    };
    const hollow = prey[chosen("prey")].surveyed.includes(false) ? " Hollow markers had no survey." : "";
    byId("series-title").textContent = `${fullName(places[place])}: ${quantity().name.toLowerCase()} of ${prey[chosen("prey")].name} (${unitsOf(chosen("period"), place)}).`;
    byId("series-note").textContent = (logged ? "The axis is on a log scale." + (data.drawn ? " Bars are 95% intervals." : "") : "") + hollow;
    return Plotly.react("series", traces, { ...LAYOUT, ...layout }, CONFIG);
  }

  // Downloads

  function download(name, pairs) {
    const cell = (value) => {
      if (typeof value === "number") return Number.isNaN(value) ? "" : String(Number(value.toPrecision(7)));
      const guarded = /^[=+\-@\t\r]/.test(value) ? `'${value}` : value; // or a spreadsheet would run it
      return `"${guarded.replaceAll('"', '""')}"`;
    };
    const header = ["kind", "code", "name", "prey", ...Object.keys(periods[0].labels), "quantity", "value", "lower", "upper", "units"];
    const rows = pairs.map(([place, period]) => [
      places[place].kind, places[place].code, places[place].name, prey[chosen("prey")].code,
      ...Object.values(periods[period].labels), pickers.quantity.value, ...valuesOf(place, period), unitsOf(period, place),
    ]);
    const text = [header, ...rows].map((row) => row.map(cell).join(",")).join("\r\n");
    const link = document.createElement("a");
    link.href = URL.createObjectURL(new Blob([`\ufeff${text}\r\n`], { type: "text/csv" }));
    link.download = `${pickers.quantity.value}-${name}.csv`;
    link.click();
    setTimeout(() => URL.revokeObjectURL(link.href), 10000);
  }

  // Picking

  function update() {
    describe(chosen("place"));
    return Promise.all([drawMap(), drawSeries()]);
  }

  function pick(name, value) {
    pickers[name].value = value;
    update();
  }

  // The nearest place in an arrow's direction, with steps aside counting treble
  function step(event) {
    const way = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] }[event.key];
    if (!way) return;
    event.preventDefault();
    const from = places[chosen("place")].at[0].length ? places[chosen("place")].at : places[0].at;
    const costs = places.map(({ at }) => {
      const [east, north] = [at[0][0] - from[0][0], at[1][0] - from[1][0]];
      const [ahead, aside] = [east * way[0] + north * way[1], Math.abs(east * way[1] - north * way[0])];
      return ahead > aside / 2 ? ahead + 3 * aside : Infinity;
    });
    if (Number.isFinite(Math.min(...costs))) pick("place", costs.indexOf(Math.min(...costs)));
  }

  prey.forEach(({ name }, n) => pickers.prey.add(new Option(name, n)));
  periods.forEach(({ name }, n) => pickers.period.add(new Option(name, n)));
  for (const [key, { name, offered }] of Object.entries(QUANTITIES)) if (offered) pickers.quantity.add(new Option(name, key));
  const kinds = [...new Set(places.map(({ kind }) => kind))];
  for (const label of [...kinds.slice(1), kinds[0]]) {
    const group = Object.assign(document.createElement("optgroup"), { label });
    group.append(...everyPlace.filter((n) => places[n].kind === label).map((n) => new Option(fullName(places[n]), n)));
    pickers.place.append(group);
  }
  pickers.period.value = data.latest;
  if (boxes.length === places.length) {
    const density = boxes.map((place) => valuesOf(place, data.latest)[0] || 0);
    pickers.place.value = density.indexOf(Math.max(...density));
  }
  for (const picker of Object.values(pickers)) picker.addEventListener("change", update);
  byId("map").addEventListener("keydown", step);
  byId("save-map").addEventListener("click", () => download("map", everyPlace.map((place) => [place, chosen("period")])));
  byId("save-series").addEventListener("click", () => download("series", everyPeriod.map((period) => [chosen("place"), period])));
  byId("explorer").hidden = false;
  update().then(() => {
    byId("map").on("plotly_hover", ({ points }) => describe(points[0].customdata));
    byId("map").on("plotly_unhover", () => describe(chosen("place")));
    byId("map").on("plotly_click", ({ points }) => pick("place", points[0].customdata));
    byId("series").on("plotly_click", ({ points }) => pick("period", points[0].customdata));
    byId("explorer").dataset.ready = Math.round(performance.now());
  });
})();
