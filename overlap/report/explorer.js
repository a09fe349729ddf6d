// The explorer: a map of places for one prey, period and quantity, and one place's series.
// Names come from the user, so they reach the page only as text.
(() => {
  "use strict";
  const byId = (id) => document.getElementById(id);
  const data = JSON.parse(byId("explorer-data").textContent);
  const { places, periods, prey } = data;
  const [numbers, trends] = [data.numbers, data.trends].map((text) => {
    const stored = atob(text);
    const bytes = new Uint8Array(stored.length);
    for (let i = 0; i < stored.length; i++) bytes[i] = stored.charCodeAt(i);
    return new Float32Array(bytes.buffer);
  });

  const VIRIDIS = ["#440154", "#482878", "#3e4a89", "#31688e", "#26828e", "#1f9e89", "#35b779", "#6ece58", "#b5de2b", "#fde725"];
  const HEAT = ["#fff7ec", "#fee8c8", "#fdd49e", "#fdbb84", "#fc8d59", "#ef6548", "#d7301f", "#990000"];
  const DIVERGING = ["#8c510a", "#bf812d", "#dfc27d", "#f6e8c3", "#f5f5f5", "#c7eae5", "#80cdc1", "#35978f", "#01665e"];
  const LINES = ["#0072b2", "#d55e00", "#009e73", "#cc79a7"];
  const WIDEST_RATIO = 4.5;
  const NEAR_PIXELS = 12; // to a site, for the pointer to be on it
  // `rows` are where a quantity's value, lower limit and upper limit stand among the numbers. A
  // ratio's fourth row says whether it is clear on its map. A trend's rows are among `trends`, by season.
  const QUANTITIES = {
    density: { name: "Density", rows: [0, 1, 2], colours: VIRIDIS, offered: true },
    uncertainty: { name: "Uncertainty", rows: [3], colours: HEAT, offered: data.drawn },
    anomaly: { name: "Anomaly", rows: [4, 5, 6, 7], colours: DIVERGING, offered: data.overYears, ratio: true },
    change: { name: "Change", rows: [8, 9, 10, 11], colours: DIVERGING, offered: data.overYears, ratio: true },
    trend: { name: "Trend", rows: [0, 1, 2, 3], colours: DIVERGING, offered: data.overYears, ratio: true, season: (period) => period % data.seasons },
    trend_all_seasons: { name: "Trend over all seasons", rows: [0, 1, 2, 3], colours: DIVERGING, offered: data.overYears && data.seasons > 1, ratio: true, season: () => data.seasons },
  };
  const pickers = { prey: byId("prey"), period: byId("period"), quantity: byId("quantity"), place: byId("place") };
  const chosen = (name) => Number(pickers[name].value);
  const quantity = () => QUANTITIES[pickers.quantity.value];
  const everyPlace = places.map((_, place) => place);
  const everyPeriod = periods.map((_, period) => period);
  const boxes = everyPlace.filter((place) => places[place].outline);
  const sites = everyPlace.filter((place) => !places[place].outline);
  byId("explorer").hidden = false;
  const map = Charts.map(byId("map"), data, boxes.map((place) => places[place].outline), sites.map((place) => places[place].at));
  const series = Charts.series(byId("series"));

  function numberAt(row, place, period, { season }) {
    const series = (row * places.length + place) * prey.length + chosen("prey");
    return season ? trends[series * (data.seasons + (data.seasons > 1)) + season(period)] : numbers[series * periods.length + period];
  }

  const valuesOf = (place, period, of = quantity()) => [0, 1, 2].map((n) => (n < of.rows.length ? numberAt(of.rows[n], place, period, of) : NaN));
  // A trend has no series of its own, so the density that it was fitted to stands beside it.
  const charted = () => (quantity().season ? QUANTITIES.density : quantity());
  const keyOf = (of) => Object.keys(QUANTITIES).find((key) => QUANTITIES[key] === of);

  const least = (some, cost) => some.reduce((best, one) => (cost(one) < (best === undefined ? Infinity : cost(best)) ? one : best), undefined);

  // Words

  const rounded = (value) => value.toLocaleString("en-GB", { maximumSignificantDigits: 3 });
  const fullName = ({ name, code }) => (name.toLowerCase() === code.toLowerCase().replaceAll("_", " ") || name === code ? name : `${name} (${code})`);
  const made = (tag, text, style) => {
    const element = Object.assign(document.createElement(tag), { textContent: text });
    Object.assign(element.style, style);
    return element;
  };
  const seasonOf = ({ labels }) => labels.season ?? (labels.quarter ? `Q${labels.quarter}` : "");

  function unitsOf(period, place, of = quantity()) {
    const { units, since } = prey[chosen("prey")];
    const season = data.seasons > 1 ? " in the same season" : "";
    if (of.season) {
      const [first, last] = [4, 5].map((row) => numberAt(row, place ?? boxes[0], period, of));
      const within = of === QUANTITIES.trend && data.seasons > 1 ? ` in ${seasonOf(periods[period])}` : "";
      return `times, as fitted${within}${Number.isNaN(first) ? "" : ` from ${first} to ${last}`}`;
    }
    return {
      density: units + (places[place]?.summed ? ", summed over units of 25 km²" : ""),
      uncertainty: "SD over mean",
      anomaly: `times the mean of all years${season}`,
      change: `times that of ${since[period % data.seasons]}${season}`,
    }[keyOf(of)];
  }

  function isClear([value, lower, upper]) {
    return data.enoughDraws && ((lower > 1 && value > 1) || (upper < 1 && value < 1));
  }

  function valueText(place, period, of = quantity()) {
    const values = valuesOf(place, period, of);
    if (Number.isNaN(values[0])) return "no value";
    const limits = ([, lower, upper]) => (Number.isNaN(lower) ? "" : `95% interval ${rounded(lower)} to ${rounded(upper)}`);
    const parts = [`${rounded(values[0])} ${unitsOf(period, place, of)}`, limits(values)];
    if (of === QUANTITIES.uncertainty) {
      const density = valuesOf(place, period, QUANTITIES.density);
      parts.push(`density ${rounded(density[0])}`, limits(density));
    }
    if (of.ratio && data.drawn && !isClear(values)) parts.push("no clear difference");
    if (!of.season && !prey[chosen("prey")].surveyed[period]) parts.push("little or no survey in this period");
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

  // Round values within a range, which is of their logarithms if `logged`
  function ticksWithin([low, high], logged, of) {
    const from = (first, last) => Array.from({ length: Math.max(last - first + 1, 0) }, (_, n) => first + n);
    const [lowest, highest] = logged ? [10 ** low, 10 ** high] : [low, high];
    const power = 10 ** Math.floor(Math.log10((highest - lowest) / 5));
    const step = [1, 2, 5, 10].map((times) => times * power).find((size) => (highest - lowest) / size <= 6);
    let values = from(Math.ceil(lowest / step), Math.floor(highest / step)).map((n) => n * step);
    if (logged && high - low > 0.7) {
      const steps = high - low > 2.8 ? [1] : high - low > 1.8 ? [1, 3] : [1, 2, 5];
      const powers = from(Math.floor(low), Math.floor(high)).filter((n) => n % Math.ceil((high - low) / 7) === 0);
      values = powers.flatMap((n) => steps.map((times) => times * 10 ** n)).filter((value) => lowest <= value && value <= highest);
    }
    const label = (value) => (value >= 1e6 || (value > 0 && value < 1e-3) ? Number(value.toPrecision(3)).toExponential() : rounded(value));
    return { range: [low, high], ticks: logged ? values.map(Math.log10) : values, labels: values.map((v) => (of.ratio ? "×" : "") + label(v)) };
  }

  function drawKey(colours, { range: [low, high], ticks, labels }) {
    const numbers = ticks.map((tick, n) => made("small", labels[n], { left: `${(100 * (tick - low)) / (high - low)}%` }));
    byId("map-key").replaceChildren(...colours.map((background) => made("span", "", { background })), ...numbers);
  }

  function drawMap() {
    const { colours, ratio, rows, season } = quantity();
    const [low, high] = colourRange();
    const logged = quantity() !== QUANTITIES.uncertainty;
    const colour = (place) => {
      const share = (scaled(valuesOf(place, chosen("period"))[0]) - low) / (high - low);
      return colours[Math.min(Math.max(Math.floor(share * colours.length), 0), colours.length - 1)] ?? "#fff";
    };
    const clear = boxes.filter((place) => ratio && data.enoughDraws && numberAt(rows[3], place, chosen("period"), quantity()));
    map.draw(boxes.map(colour), clear.map((place) => places[place].at), places[chosen("place")]);
    drawKey(colours, ticksWithin([low, high], logged, quantity()));
    const dots = ratio && data.enoughDraws ? " Dots mark what is clear, at a false discovery rate of 5%." : "";
    const predicted = prey[chosen("prey")].surveyed[chosen("period")] ? "" : " (only predicted)";
    const when = season ? "" : `, ${periods[chosen("period")].name}${predicted}`;
    byId("map-title").textContent =
      `${prey[chosen("prey")].name}${when}: ${quantity().name.toLowerCase()} (${unitsOf(chosen("period"))}).`;
    byId("map-note").textContent = ((logged ? "Colours are on a log scale." : "") + dots).trim();
  }

  // A site that is near, or else the box that the pointer is in
  function placeAt(event) {
    const offsets = ([xs, ys]) => xs.map((x, n) => map.offset(event, x, ys[n]));
    const distances = places.map(({ at }) => Math.min(...offsets(at).map((offset) => Math.hypot(...offset))));
    const [site, box] = [sites, boxes].map((some) => least(some, (place) => distances[place]));
    if (distances[site] < NEAR_PIXELS) return site;
    const corners = offsets(places[box].outline);
    const within = [0, 1].every((axis) => corners.some((c) => c[axis] <= 0) && corners.some((c) => c[axis] >= 0));
    return within ? box : undefined;
  }

  // The series

  const groups = data.overYears
    ? Array.from({ length: data.seasons }, (_, season) => everyPeriod.filter((period) => period % data.seasons === season))
    : [everyPeriod];

  // Seasons stand a little apart within their year.
  function timeOf(period) {
    return data.overYears ? periods[period].labels.year + 0.12 * ((period % data.seasons) - (data.seasons - 1) / 2) : period;
  }

  function timeAxis() {
    const shown = groups[0].filter((_, n) => n % Math.ceil(groups[0].length / 6) === 0);
    return {
      range: [timeOf(0) - 0.5, timeOf(periods.length - 1) + 0.5],
      ticks: shown.map((period) => Math.round(timeOf(period))),
      labels: shown.map((period) => String(data.overYears ? periods[period].labels.year : periods[period].name)),
    };
  }

  function drawSeries() {
    const [place, of] = [chosen("place"), charted()];
    const { within, surveyed } = prey[chosen("prey")];
    const known = everyPeriod.flatMap((period) => valuesOf(place, period, of)).filter(Number.isFinite);
    const logged = of !== QUANTITIES.uncertainty && known.length > 0 && known.every((value) => value > 0);
    const height = logged ? Math.log10 : Number;
    const heights = [...known, ...(of.ratio || !known.length ? [1] : []), ...(logged ? [] : [0])].map(height);
    const [low, high] = [Math.min(...heights), Math.max(...heights)];
    const room = 0.06 * (high - low) || 0.1;
    const lines = groups.map((group, n) => group.map((period) => {
      const [y, lower, upper] = valuesOf(place, period, of).map(height);
      const colour = LINES[n % LINES.length];
      return { x: timeOf(period), y, lower, upper, colour, fill: surveyed[period] ? colour : "#fff", size: period === chosen("period") ? 12 : 6 };
    }));
    series.draw(lines, timeAxis(), ticksWithin([low - room, high + room], logged, of));
    byId("series-title").textContent = `${fullName(places[place])}: ${of.name.toLowerCase()} of ${within} (${unitsOf(chosen("period"), place, of)}).`;
    byId("series-note").textContent = [
      logged && "The axis is on a log scale.",
      data.drawn && of.rows.length > 1 && "Bars are 95% intervals.",
      surveyed.includes(false) && "Hollow markers had little or no survey.",
    ].filter(Boolean).join(" ");
  }

  const periodAt = (event) => least(everyPeriod, (period) => Math.abs(series.offset(event, timeOf(period), 0)[0]));

  // Downloads

  function download(name, of, pairs) {
    const cell = (value) => {
      if (typeof value === "number") return Number.isNaN(value) ? "" : String(Number(value.toPrecision(7)));
      const guarded = /^[=+\-@\t\r]/.test(value) ? `'${value}` : value; // or a spreadsheet would run it
      return `"${guarded.replaceAll('"', '""')}"`;
    };
    const header = ["kind", "code", "name", "prey", ...Object.keys(periods[0].labels), "quantity", "value", "lower", "upper", "units", "surveyed"];
    const rows = pairs.map(([place, period]) => [
      places[place].kind, places[place].code, places[place].name, prey[chosen("prey")].code,
      ...Object.values(periods[period].labels), keyOf(of), ...valuesOf(place, period, of), unitsOf(period, place, of),
      String(prey[chosen("prey")].surveyed[period]),
    ]);
    const text = [header, ...rows].map((row) => row.map(cell).join(",")).join("\r\n");
    const link = document.createElement("a");
    link.href = URL.createObjectURL(new Blob([`\ufeff${text}\r\n`], { type: "text/csv" }));
    link.download = `${keyOf(of)}-${name}.csv`;
    link.click();
    setTimeout(() => URL.revokeObjectURL(link.href), 10000);
  }

  // Picking

  function update() {
    describe(chosen("place"));
    drawMap();
    drawSeries();
    if (pickers.impact) drawImpact();
  }

  // Its polygons, and its effect on the chosen site; or for any other place, on each population
  function drawImpact() {
    const { lines = [], words = [], name } = data.impacts[chosen("impact")] ?? {};
    const place = places[chosen("place")];
    const mine = words.filter(([predator, site, code]) => code === prey[chosen("prey")].code
      && (place.predator ? predator === place.predator && site === place.code : site === ""));
    const parts = mine.map(([predator, site, , text]) => `${site ? place.name : data.predators[predator]}: ${text}.`);
    byId("impact-readout").textContent = name ? `${name}, over all surveyed periods. For ${parts.join(" For ")}` : "";
    map.outline(lines);
  }

  // Beside the pointer, within the chart's width
  function point(event, title, text) {
    const tip = byId("tip");
    tip.hidden = false;
    tip.replaceChildren(made("strong", title), ...text.split("; ").map((line) => made("div", line)));
    const left = Math.min(event.clientX + 14, document.documentElement.clientWidth - tip.offsetWidth - 4);
    Object.assign(tip.style, { left: `${Math.max(left, 0)}px`, top: `${event.clientY + 18}px` });
  }

  function leave() {
    byId("tip").hidden = true;
    describe(chosen("place"));
  }

  function pick(name, value) {
    if (value === undefined) return;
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
    pick("place", least(everyPlace, (place) => costs[place]));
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
  if (data.impacts.length) {
    pickers.impact = byId("impact");
    [...data.impacts, { name: "None" }].forEach(({ name }, n) => pickers.impact.add(new Option(name, n)));
  }
  pickers.period.value = data.latest;
  if (boxes.length === places.length) {
    const density = boxes.map((place) => valuesOf(place, data.latest)[0] || 0);
    pickers.place.value = density.indexOf(Math.max(...density));
  }
  for (const picker of Object.values(pickers)) picker.addEventListener("change", update);
  byId("map").addEventListener("keydown", step);
  byId("save-map").addEventListener("click", () => download("map", quantity(), everyPlace.map((place) => [place, chosen("period")])));
  byId("save-series").addEventListener("click", () => download("series", charted(), everyPeriod.map((period) => [chosen("place"), period])));
  if (groups.length > 1) {
    byId("series-key").append(...groups.map(([period], n) => made("span", `● ${seasonOf(periods[period])}`, { color: LINES[n % LINES.length] })));
  }
  update();
  Promise.all([map.show(), series.show()]).then(() => {
    byId("map").addEventListener("pointermove", (event) => {
      const place = placeAt(event);
      if (place === undefined) return leave();
      describe(place);
      point(event, fullName(places[place]), valueText(place, chosen("period")));
    });
    byId("series").addEventListener("pointermove", (event) =>
      point(event, periods[periodAt(event)].name, valueText(chosen("place"), periodAt(event), charted())));
    byId("map").addEventListener("click", (event) => pick("place", placeAt(event)));
    byId("series").addEventListener("click", (event) => pick("period", periodAt(event)));
    for (const id of ["map", "series"]) byId(id).addEventListener("pointerleave", leave);
    byId("explorer").dataset.ready = Math.round(performance.now());
  });
})();
