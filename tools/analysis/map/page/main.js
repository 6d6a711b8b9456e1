// Asks the map's server for scenes, and shows them.

import { Background } from "./background.js";
import { distance, say, showCards } from "./cards.js";
import { marksOf, paint } from "./paint.js";
import { Player } from "./player.js";
import { Drawing, Track } from "./shapes.js";
import { View, emptyBox, grow } from "./view.js";

const LIVE_MS = 200, PLAYING_MS = 50, PAUSED_MS = 1000; // between scenes
const SILENT_MS = 2500; // without a scene, after which the server counts as gone
const PATIENCE_MS = 10000; // for one answer

const byId = (id) => document.getElementById(id);
const tracks = [], drawings = new Map();
let run, scene, player, background, failed = false, heard = performance.now();
let frame = 0, wake = () => {};
export const view = new View(byId("map"), redraw);
export const extras = { previews: [], alarmStands: () => false }; // set by control/

async function get(path) {
  const response = await fetch(path, { signal: AbortSignal.timeout(PATIENCE_MS) });
  if (!response.ok) throw new Error(await response.text());
  return response;
}

export async function drawingOf(number) {
  if (!drawings.has(number)) drawings.set(number, new Drawing(await (await get(`drawing?number=${number}`)).json()));
  return drawings.get(number);
}

async function update() {
  if (player === undefined) {
    const reel = await (await get("reel")).json();
    player = reel && new Player(reel, () => wake());
  }
  player?.advance();
  const asked = performance.now(), at = player?.at ?? 0;
  const answer = await (await get(`scene?at=${at}`)).json();
  if ((run ??= answer.run) !== answer.run) {
    if (!extras.alarmStands()) location.reload(); // which would clear it
    throw new Error("The server was started anew.");
  }
  if (background === undefined) {
    const layout = await (await get("background")).json();
    background = layout && new Background(layout, get, redraw);
  }
  for (const [number, robot] of answer.scene.robots.entries()) { // in turn, on one connection
    const track = (tracks[number] ??= new Track());
    while (track.rows.length < robot.track_rows) {
      const rows = await get(`track?robot=${number}&first=${track.rows.length}`);
      const numbers = new Float64Array(await rows.arrayBuffer());
      if (!numbers.length) break;
      track.extend(numbers);
    }
  }
  for (const number of shownDrawings(answer.scene)) await drawingOf(number);
  [scene, heard] = [answer.scene, asked];
  return at;
}

function shownDrawings({ robots }) {
  return [...new Set(robots.map((robot) => robot.drawing).filter((number) => number !== null))];
}

// What a log shows stays true while its server is slow.
export const serverLost = () => failed || (!player && performance.now() - heard > SILENT_MS);

export function redraw() {
  frame ||= requestAnimationFrame(() => {
    frame = 0;
    render();
  });
}

export function render() {
  const lost = serverLost();
  let robots = scene?.robots ?? [];
  if (lost && !player) robots = robots.map((robot) => ({ ...robot, stale: "NOT LIVE" }));
  announce(lost, robots);
  if (!scene) return;

  const shown = shownDrawings(scene).map((number) => drawings.get(number)), box = emptyBox();
  for (const each of [...shown, ...tracks, ...extras.previews.map((one) => one.drawing)]) grow(box, ...each.box);
  for (const robot of robots) if (robot.place) grow(box, ...robot.place);
  for (const mark of marksOf(robots)) if (mark.awaited) grow(box, ...mark.place);
  const placed = box[0] <= box[2];
  if (view.fitting) view.fit(placed || !background ? box : background.layout.box);
  const followed = robots[view.following]?.place;
  if (followed) [view.east, view.north] = followed;

  const trails = scene.robots.map((robot, number) => tracks[number].until(scene.time_s, robot));
  paint(view, robots, shown, trails, { background: background?.shown ? background : null, previews: extras.previews });
  showCards(robots, scene.time_s, view);
  byId("empty").hidden = placed;
  byId("photo").hidden = !background;
  byId("photo").setAttribute("aria-pressed", Boolean(background?.shown));
  say(byId("remark"), background?.shown ? background.problem || background.layout.remark : "");
  byId("fit").setAttribute("aria-pressed", view.fitting);
  byId("scale").style.width = `${view.step * view.scale}px`;
  say(byId("scale"), distance(view.step));
  say(byId("clock"), scene.clock);
}

// The panel scrolls, so what must not be missed is also said above the map.
function announce(lost, robots) {
  const silent = player ? [] : robots.filter((robot) => robot.stale && robot.stale !== "Calling");
  let alarm = "";
  if (lost) {
    alarm = "The map's server does not answer, so this page is frozen. Is fieldflock map still running?";
    if (!player) alarm += " The robots may still be moving.";
  } else if (silent.length) {
    const names = silent.map((robot) => robot.name.slice(0, 40)).join(", ");
    alarm = `No word from ${names}. A silent robot may still be moving.`;
  }
  byId("alarm").hidden = !alarm;
  say(byId("alarm"), alarm);
  say(byId("source"), player ? "log" : lost ? "not live" : "live");
  document.title = `${alarm ? "⚠ " : ""}fieldflock map`;
}

async function keepUpdating() {
  for (;;) {
    let at;
    try {
      at = await update();
      failed = false;
    } catch (error) {
      console.warn(error);
      failed = true;
    }
    redraw();
    if (!failed && player && at !== player.at) continue; // the slider moved meanwhile
    const pause = player?.playing ? PLAYING_MS : player ? PAUSED_MS : LIVE_MS;
    await new Promise((resolve) => {
      wake = resolve;
      setTimeout(resolve, failed ? PAUSED_MS : pause);
    });
  }
}

byId("zoom-in").addEventListener("click", () => view.zoom(2));
byId("zoom-out").addEventListener("click", () => view.zoom(0.5));
byId("fit").addEventListener("click", () => view.keepFitted());
byId("photo").addEventListener("click", () => {
  background.shown = !background.shown;
  redraw();
});
setInterval(() => serverLost() && redraw(), 500); // a server that hangs sends no error
keepUpdating();
