// The explorer's two charts, drawn by BokehJS. Each is laid out once, and then given new values.
// Pointing and clicking are left to the element around a chart, which also takes the keyboard.
const Charts = (() => {
  "use strict";
  const EDGES = { left: 52, right: 12, top: 6, bottom: 26 };
  const PICKED = "#e6007e";
  const field = (name) => ({ field: name });

  function source(name, ...columns) {
    return new Bokeh.ColumnDataSource({ name, data: Object.fromEntries(columns.map((column) => [column, []])) });
  }

  const paths = (lines) => ({ xs: lines.map(([x]) => x), ys: lines.map(([, y]) => y) });

  function setTicks(axis, ticks, labels) {
    const plain = labels.map((text) => new Bokeh.PlainText({ text })); // and never TeX
    axis.ticker = new Bokeh.FixedTicker({ ticks });
    axis.major_label_overrides = new Map(ticks.map((tick, n) => [tick, plain[n]]));
  }

  // `sizeWithin` gives the width and height of the frame from the room across.
  function chart(element, sizeWithin) {
    const [xs, ys] = [0, 1].map(() => new Bokeh.Range1d({ start: 0, end: 1 }));
    const figure = Bokeh.Plotting.figure({
      tools: [], toolbar_location: null, x_range: xs, y_range: ys, outline_line_color: "#888",
      ...Object.fromEntries(Object.entries(EDGES).map(([side, pixels]) => [`min_border_${side}`, pixels])),
    });
    const [xAxis, yAxis] = [figure.below[0], figure.left[0]];
    for (const axis of [xAxis, yAxis]) axis.setv({ axis_line_color: null, major_tick_in: 0, major_tick_out: 3, major_label_text_font_size: "12px" });
    const fit = () => {
      const room = Math.max(element.clientWidth - EDGES.left - EDGES.right, 100);
      const [frame_width, frame_height] = sizeWithin(room).map(Math.round);
      figure.setv({ frame_width, frame_height });
    };
    fit();
    addEventListener("resize", fit);
    const canvas = element.appendChild(Object.assign(document.createElement("div"), { inert: true }));
    let view;
    return {
      figure, xAxis, yAxis,
      async show() {
        view = await Bokeh.Plotting.show(figure, canvas);
        await view.ready;
      },
      // How far a point of the chart is from the pointer, in pixels east and south
      offset(event, x, y) {
        const box = view.el.getBoundingClientRect();
        return [box.x + view.frame.x_scale.compute(x) - event.clientX, box.y + view.frame.y_scale.compute(y) - event.clientY];
      },
    };
  }

  function map(element, { bounds, land, overlay, graticule, ticks }, outlines, sites) {
    const aspect = (bounds[3] - bounds[1]) / (bounds[2] - bounds[0]);
    const { figure, xAxis, yAxis, show, offset } = chart(element, (room) => {
      const width = Math.min(room, 500 / aspect);
      return [width, width * aspect];
    });
    figure.x_range.setv({ start: bounds[0], end: bounds[2] });
    figure.y_range.setv({ start: bounds[1], end: bounds[3] });
    [xAxis, yAxis].forEach((axis, n) => setTicks(axis, ...ticks[n]));
    figure.xgrid.visible = figure.ygrid.visible = false;
    const boxes = source("boxes", "xs", "ys", "colour");
    const [dots, ring, outline] = [source("dots", "x", "y"), source("ring", "x", "y"), source("outline", "xs", "ys")];
    const [points, lines] = [{ x: field("x"), y: field("y") }, { xs: field("xs"), ys: field("ys") }];
    figure.patches({ ...lines, source: boxes, fill_color: field("colour"), line_color: "#fff", line_width: 0.4 });
    figure.multi_line({ ...paths(overlay), line_color: "#222" });
    figure.patches({ ...paths(land), fill_color: "#d9d5cc", line_color: "#666", line_width: 0.5 });
    figure.multi_line({ ...paths(graticule), line_color: "#787878", line_alpha: 0.35, line_width: 0.5 });
    figure.scatter({ ...points, source: dots, size: 4, fill_color: "#111", line_color: "#fff", line_width: 0.5 });
    const polygons = source("polygons", "xs", "ys");
    for (const [line_color, line_width] of [["#fff", 3], ["#000", 1.2]]) figure.multi_line({ ...lines, source: polygons, line_color, line_width });
    figure.multi_line({ ...lines, source: outline, line_color: PICKED, line_width: 2.5 });
    figure.scatter({ ...points, source: ring, size: 24, fill_color: null, line_color: PICKED, line_width: 2.5 });
    const together = (some) => ({ x: some.flatMap(([x]) => x), y: some.flatMap(([, y]) => y) });
    figure.scatter({ ...together(sites), marker: "triangle", size: 13, fill_color: "#ff5533", line_color: "#fff" });
    return {
      show, offset,
      outline(rings) {
        polygons.data = paths(rings);
      },
      draw(colours, dotted, picked) {
        boxes.data = { ...paths(outlines), colour: colours };
        dots.data = together(dotted);
        outline.data = paths(picked.outline ? [picked.outline] : []);
        ring.data = together(picked.outline ? [] : [picked.at]);
      },
    };
  }

  function series(element) {
    const { figure, xAxis, yAxis, show, offset } = chart(element, (room) => [room, 280]);
    figure.xgrid.visible = false;
    const marks = source("marks", "x", "y", "lower", "upper", "colour", "fill", "size");
    const joins = source("joins", "xs", "ys", "colour");
    const line = { line_color: field("colour"), line_width: 1.3 };
    figure.multi_line({ xs: field("xs"), ys: field("ys"), source: joins, ...line });
    figure.segment({ x0: field("x"), x1: field("x"), y0: field("lower"), y1: field("upper"), source: marks, ...line });
    figure.scatter({ x: field("x"), y: field("y"), size: field("size"), fill_color: field("fill"), source: marks, ...line });
    return {
      show, offset,
      // Each of `lines` is a list of points. An axis is its `range`, `ticks` and `labels`.
      draw(lines, across, up) {
        for (const [axis, range, about] of [[xAxis, figure.x_range, across], [yAxis, figure.y_range, up]]) {
          range.setv({ start: about.range[0], end: about.range[1] });
          setTicks(axis, about.ticks, about.labels);
        }
        figure.ygrid.ticker = yAxis.ticker;
        marks.data = Object.fromEntries(marks.columns().map((name) => [name, lines.flat().map((point) => point[name])]));
        const along = (name) => lines.map((points) => points.map((point) => point[name]));
        joins.data = { xs: along("x"), ys: along("y"), colour: lines.map(([point]) => point.colour) };
      },
    };
  }

  return { map, series };
})();
