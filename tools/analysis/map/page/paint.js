// Draws the ground and the robots on the canvas.

const COLOURS = ["#1565c0", "#b85400", "#1b7f3b", "#7b3fb5", "#00798a", "#b02a78", "#6b6b00", "#6d4c41"];
const RED = "#b3261e", GREY = "#777", INK = "#1f2a24", AMBER = "#b26a00";
const SMALLEST_OUTLINE = 12; // pixels long; a smaller robot is drawn as an arrow
const BUTTONS = [80, 215]; // pixels at the top left that labels keep out of
const LONGEST_LABEL = 20; // characters of a name
const LARGEST_DASHED = 5000; // pixels of radius: a canvas works out every dash
const OVER_PHOTO = 0.7; // the opacity of areas
const LOST = ["silent", "unlocated"]; // kinds of mark
const MARK_NEWS = { peer: "", silent: " · silent", unlocated: " · no position" };
const FIELD_NEWS = { slowing: "slows for an obstacle", waiting: "waits for an obstacle", warning: "OBSTACLE" };

export const colourOf = (number) => COLOURS[number % COLOURS.length];

function tint(colour, share) {
  const parts = [1, 3, 5].map((at) => parseInt(colour.slice(at, at + 2), 16));
  return `rgb(${parts.map((part) => Math.round(255 + (part - 255) * share))})`;
}

// Clears a canvas, and gives a pen that counts in CSS pixels.
export function penFor(canvas) {
  const [width, height] = [canvas.clientWidth, canvas.clientHeight].map((pixels) =>
    Math.round(pixels * devicePixelRatio));
  if (canvas.width !== width || canvas.height !== height) Object.assign(canvas, { width, height });
  const pen = canvas.getContext("2d");
  pen.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
  pen.clearRect(0, 0, canvas.clientWidth, canvas.clientHeight);
  pen.lineJoin = "round";
  return pen;
}

// `trails` has a list of patches for each robot. `previews` are drawings with a colour, of jobs that
// are not started.
export function paint(view, robots, drawings, trails, { background, previews = [] } = {}) {
  const pen = penFor(view.canvas), [west, south, east, north] = view.box;
  const each = (patches, draw) => {
    for (const patch of patches) {
      const box = patch.box;
      if (box[0] > east || box[2] < west || box[1] > north || box[3] < south) continue;
      pen.save();
      pen.translate(...view.toScreen([patch.east, patch.north]));
      pen.scale(view.scale, -view.scale);
      draw(patch);
      pen.restore();
    }
  };
  // From afar, lines are thin and plain: they would hide the ground, and are slow to draw.
  const near = view.scale > 2;
  const lines = (patches, colour, width, dashes = []) => {
    pen.strokeStyle = colour;
    each(patches, (patch) => {
      pen.lineWidth = width / view.scale;
      if (near) pen.setLineDash(dashes.map((pixels) => pixels / view.scale));
      pen.stroke(patch.line);
    });
  };
  const fine = Math.min(Math.max(view.scale / 2, 0.15), 1);

  const marks = marksOf(robots);
  background?.paint(pen, view);
  pen.globalAlpha = background ? OVER_PHOTO : 1;
  for (const { kind, place, radius_m: radius } of marks) { // under all else, as one may fill the view
    if (LOST.includes(kind)) disc(pen, view.toScreen(place), radius * view.scale, tint(AMBER, 0.15), null);
  }
  if (!background) grid(pen, view);
  trails.forEach((patches, number) => {
    pen.fillStyle = tint(colourOf(number), 0.28);
    each(patches, (patch) => patch.covers && pen.fill(patch.area));
  });
  pen.globalAlpha = 1;
  for (const drawing of drawings) {
    const sparse = drawing.work.length < 20 && drawing.path.length < 50;
    lines(drawing.path, background ? INK : "#7c857e", sparse ? 1 : fine, [6, 4]);
    lines(drawing.work, "#3d4740", sparse ? 1 : fine);
  }
  trails.forEach((patches, number) => {
    lines(patches, colourOf(number), near || patches.length < 5 ? 1.5 : fine);
  });
  for (const { drawing, colour } of previews) {
    lines(drawing.path, colour, Math.max(1.5 * fine, 0.5), [6, 4]);
    lines(drawing.work, colour, Math.max(2.5 * fine, 0.5));
    if (drawing.path.length) disc(pen, view.toScreen([drawing.path[0].east, drawing.path[0].north]), 6, "#fff", colour);
  }
  for (const drawing of [...drawings, ...previews.map((each) => each.drawing)]) {
    lines(drawing.fence, RED, 2);
    for (const [x, y, radius] of drawing.obstacles) {
      disc(pen, view.toScreen([x, y]), Math.max(radius * view.scale, 3), tint(RED, 0.3), RED);
    }
  }
  for (const mark of marks) takenGround(pen, view, mark);
  for (const mark of marks) if (mark.awaited && mark.from) waitArrow(pen, view, mark);
  robots.forEach((robot, number) => robot.place && machine(pen, view, robot, colourOf(number)));
  const taken = [];
  robots.forEach((robot, number) => robot.place && label(pen, view, robot, colourOf(number), taken));
  // Several robots may tell of the same peer, and one that is on the map has its own label.
  const named = new Set(robots.filter((robot) => robot.place).map((robot) => robot.name));
  for (const mark of marks) {
    if (!(mark.kind in MARK_NEWS) || named.has(mark.name)) continue;
    named.add(mark.name);
    const text = `${shortName(mark.name)}${MARK_NEWS[mark.kind]}`;
    tag(pen, view, view.toScreen(mark.place), [], text, mark.kind === "peer" ? GREY : AMBER, taken);
  }
}

// What the robots keep clear of. One that is stale tells nothing of this moment.
export function marksOf(robots) {
  return robots.flatMap((robot, number) => (robot.stale ? [] : robot.words.marks).map((mark, at) => (
    { ...mark, place: robot.mark_places[at], from: robot.place, colour: colourOf(number) }
  ))).filter((mark) => !mark.place.includes(null));
}

function takenGround(pen, view, { kind, place, radius_m: radius }) {
  const centre = view.toScreen(place);
  if (!(kind in MARK_NEWS)) {
    disc(pen, centre, Math.max(radius * view.scale, 5), kind === "moving" ? RED : tint(RED, 0.6), RED);
    return;
  }
  if (LOST.includes(kind)) {
    const pixels = Math.max(radius * view.scale, 6);
    pen.setLineDash(pixels < LARGEST_DASHED ? [6, 4] : []);
    disc(pen, centre, pixels, null, AMBER);
    pen.setLineDash([]);
  }
  disc(pen, centre, 3, kind === "peer" ? GREY : AMBER, null);
}

// From a robot to what it waits or slows for.
function waitArrow(pen, view, { from, place, colour }) {
  const [start, end] = [view.toScreen(from), view.toScreen(place)];
  const angle = Math.atan2(end[1] - start[1], end[0] - start[0]);
  const back = (pixels, turn = 0) => [end[0] - pixels * Math.cos(angle + turn), end[1] - pixels * Math.sin(angle + turn)];
  shape(pen, [start, back(10)], null, "#fff", 4);
  shape(pen, [start, back(10)], null, colour, 2);
  shape(pen, [back(3), back(17, 0.35), back(17, -0.35)], colour, "#fff", 1);
}

function grid(pen, view) {
  const [west, south, east, north] = view.box, step = view.step;
  pen.beginPath();
  for (let at = Math.ceil(west / step); at * step < east; at++) {
    pen.rect(Math.round(view.toScreen([at * step, 0])[0]), 0, 1, view.height);
  }
  for (let at = Math.ceil(south / step); at * step < north; at++) {
    pen.rect(0, Math.round(view.toScreen([0, at * step])[1]), view.width, 1);
  }
  pen.fillStyle = "#eaece5";
  pen.fill();
}

function disc(pen, [x, y], radius, fill, stroke) {
  pen.beginPath();
  pen.arc(x, y, radius, 0, 2 * Math.PI);
  finish(pen, fill, stroke);
}

function shape(pen, points, fill, stroke, width) {
  pen.beginPath();
  for (const point of points) pen.lineTo(...point);
  if (fill) pen.closePath();
  finish(pen, fill, stroke, width);
}

function finish(pen, fill, stroke, width = 1.5) {
  Object.assign(pen, { fillStyle: fill, strokeStyle: stroke, lineWidth: width });
  if (fill) pen.fill();
  if (stroke) pen.stroke();
}

// A stale robot is grey, hollow and dashed: that is where it was, not where it is.
function machine(pen, view, robot, own) {
  const colour = robot.stale ? GREY : own, fill = robot.stale ? "#ffffffb0" : tint(own, 0.55);
  const [x, y] = view.toScreen(robot.place), outline = robot.outline;
  pen.setLineDash(robot.stale ? [4, 3] : []);
  if (!outline) {
    disc(pen, [x, y], 7, fill, colour);
  } else {
    const onScreen = (points) => points.map((point) => view.toScreen(point));
    const body = onScreen(outline.body);
    const ahead = [body[0][0] - body[3][0], body[0][1] - body[3][1]], length = Math.hypot(...ahead);
    const arrow = (size) => [[1.2, 0], [-0.6, 0.7], [-0.2, 0], [-0.6, -0.7]].map(([on, off]) => [
      x + (size * (on * ahead[0] - off * ahead[1])) / length,
      y + (size * (on * ahead[1] + off * ahead[0])) / length,
    ]);
    if (length < SMALLEST_OUTLINE) {
      shape(pen, arrow(10), robot.stale ? fill : colour, robot.stale ? colour : "#fff");
    } else {
      shape(pen, onScreen(outline.trailer), fill, colour);
      shape(pen, body, fill, colour);
      shape(pen, onScreen(outline.drawbar), null, colour, 2);
      shape(pen, onScreen(outline.axle), null, colour, 1);
      const middle = (a, b) => [(a[0] + b[0]) / 2, (a[1] + b[1]) / 2];
      const [left, right] = onScreen(outline.axle);
      const nose = [middle(left, body[0]), middle(body[0], body[1]), middle(right, body[1])];
      shape(pen, nose, colour, null);
      const working = robot.words.implement && !robot.stale;
      if (working || robot.width_stated) {
        shape(pen, onScreen(outline.bar), null, working ? INK : GREY, working ? 4 : 2);
      }
    }
  }
  pen.setLineDash([]);
}

// Isolated, since a right-to-left name must not reorder the rest.
function shortName(name) {
  const letters = [...name];
  return `\u2068${letters.slice(0, LONGEST_LABEL).join("")}${letters.length > LONGEST_LABEL ? "…" : ""}\u2069`;
}

function label(pen, view, robot, colour, taken) {
  const fault = robot.words?.notes.some((note) => note.level === "error");
  const halted = robot.words?.state.startsWith("stop") && robot.words.state;
  const waits = robot.words?.waiting_for && `waits for ${shortName(robot.words.waiting_for)}`;
  const news = robot.stale || (fault && "FAULT") || halted || FIELD_NEWS[robot.words?.protective_field] || waits;
  const text = shortName(robot.name) + (news ? ` · ${news}` : "");
  const unlogged = robot.stale && document.body.classList.contains("log"); // which is no alarm
  const background = unlogged ? GREY : robot.stale || fault ? RED : colour;
  tag(pen, view, view.toScreen(robot.place), robot.outline?.body ?? [], text, background, taken);
}

// A text above a place and its outline, clear of those that are `taken`.
function tag(pen, view, [x, y], outline, text, background, taken) {
  if (x < 0 || y < 0 || x > view.width || y > view.height) return;
  pen.font = "600 12px system-ui, sans-serif";
  const width = pen.measureText(text).width + 10, height = 18;
  const highest = Math.min(y - 8, ...outline.map((at) => view.toScreen(at)[1]));
  let top = Math.max(Math.max(highest, y - 80) - height - 8, 0);
  const left = Math.max(Math.min(x - width / 2, view.width - width), top < BUTTONS[1] ? BUTTONS[0] : 0);
  const step = top < view.height / 3 ? height + 2 : -height - 2;
  const clashes = ([l, t, w]) => left < l + w && l < left + width && Math.abs(top - t) < height + 1;
  while (taken.some(clashes)) top += step;
  taken.push([left, top, width]);
  shape(pen, [[x, top + height], [x, Math.max(highest, top + height)]], null, background, 1);
  pen.beginPath();
  pen.roundRect(left, top, width, height, 4);
  finish(pen, background, null);
  pen.fillStyle = "#fff";
  pen.fillText(text, left + 5, top + 13);
}
