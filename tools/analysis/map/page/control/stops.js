// Gets each stop to the server, and raises the alarm until its robot has acknowledged it.

import { element, say } from "../cards.js";
import { OWN_CONNECTION, Refusal, link, post } from "./link.js";

const LOUD_MS = 1000; // without an acknowledgement
const RETRY_MS = 300;
const TOLD_MS = 6000; // for which an acknowledged STOP ALL is said

const byId = (id) => document.getElementById(id);
const unsent = new Set(); // stops that the server has not taken yet
const dismissed = new Set();
let presses = 0, alarms = [], all = null;

// `labels` is null for every robot. It is sent again until the server takes it.
export async function stop(labels, since = performance.now(), takenBy = "") {
  const entry = { labels, takenBy, key: `press ${++presses}`, since, problem: "" };
  unsent.add(entry);
  if (!labels) all = { acknowledged: null };
  queueMicrotask(link.changed); // after the request, which no failure in drawing may hold back
  while (unsent.has(entry)) {
    try {
      await post("stop", { robots: labels, taken_by: takenBy }, { ...OWN_CONNECTION, keepalive: true });
      unsent.delete(entry);
    } catch (error) {
      entry.problem = error instanceof Refusal ? error.message : "The map's server does not answer.";
      // One request for the same robots is enough, and many would use up the connections.
      const newer = [...unsent].findLast((each) => String(each.labels) === String(labels) && each.takenBy === takenBy);
      if (newer !== entry) {
        Object.assign(newer, { since: Math.min(newer.since, entry.since), problem: entry.problem });
        unsent.delete(entry);
      }
    }
    queueMicrotask(link.changed);
    if (unsent.has(entry)) await new Promise((resolve) => setTimeout(resolve, RETRY_MS));
  }
}

export const stopIsUnsent = () => unsent.size > 0;
export const alarmStands = () => alarms.length > 0;

// A server that has gone cannot finish its stops. They are asked for again, of whichever comes back.
// If that is the same one, it ignores them: the robot may have been stopped and resumed long since.
function takeOverStops() {
  for (const robot of link.state?.robots ?? []) {
    if (!robot.stop || robot.takenOver) continue;
    robot.takenOver = true;
    stop([robot.label], link.heard - 1000 * robot.stop.age_s, link.state.run);
  }
}

function pending() {
  const now = performance.now(), robots = link.state?.robots ?? [];
  const nameOf = (label) => robots.find((robot) => robot.label === label)?.name ?? label;
  const here = [...unsent].map(({ labels, key, since, problem }) => (
    { key, name: labels ? labels.map(nameOf).join(", ") : "All robots", age: now - since, problem }
  ));
  const there = robots.filter((robot) => robot.stop && !robot.takenOver).map(({ label, name, stop: taken }) => (
    { key: `${label} ${taken.number}`, name, age: 1000 * taken.age_s + now - link.heard, problem: taken.problem }
  ));
  return [...here, ...there];
}

export function showStops(serverLost) {
  if (serverLost) takeOverStops();
  const waiting = pending(), now = performance.now();
  const late = waiting.filter((each) => each.problem || each.age > LOUD_MS);
  alarms = late.filter((each) => !dismissed.has(each.key));
  const banner = byId("unstopped"), list = banner.querySelector("ul");
  if (banner.hidden && alarms.length) navigator.vibrate?.([300, 100, 300]);
  banner.hidden = !alarms.length;
  say(banner.querySelector("b"), "STOP NOT ACKNOWLEDGED. The machine may still be moving: use its emergency stop.");
  const lines = alarms.map(({ name, problem }) => `${name}: ${problem || "No answer yet."}`);
  if (list.shown !== (list.shown = lines.join("\n"))) {
    list.replaceChildren(...lines.map((line) => element("li", "", line)));
  }

  let news = "";
  if (late.length > alarms.length) {
    const names = late.filter((each) => dismissed.has(each.key)).map((each) => each.name);
    news = `Still no acknowledgement of the stop: ${names.join(", ")}. It is being repeated.`;
  } else if (all && waiting.length) {
    news = alarms.length ? "" : "Stopping all robots…";
  } else if (all && now - (all.acknowledged ??= now) < TOLD_MS) {
    news = `Every robot has acknowledged the stop.${driversNote()}`;
  } else {
    all = null;
  }
  say(byId("stopped"), news);
  byId("stopped").hidden = !news;
}

function driversNote() {
  const names = (link.state?.robots ?? []).filter((robot) => robot.machine?.by_person).map((robot) => robot.name);
  return names.length ? ` Only a driver can brake ${names.join(", ")}: the stop just releases the steering.` : "";
}

export function forgetStopAll() {
  all = null;
}

// A finger that slips makes no click, so a stop goes at the first touch. A key makes only a click.
export function onPress(button, act) {
  button.addEventListener("pointerdown", (event) => event.button || act());
  button.addEventListener("click", (event) => event.detail || act());
}

byId("unstopped").querySelector("button").addEventListener("click", () => {
  for (const { key } of alarms) dismissed.add(key);
  link.changed();
});
