// The page's part in control: it beats, and shows what each beat brings back.

import { say } from "../cards.js";
import { extras, serverLost } from "../main.js";
import { listenToFiles, showDraft } from "./draft.js";
import { OWN_CONNECTION, link, page, post } from "./link.js";
import { showOrders, stopNow } from "./orders.js";
import { listenToQuestion, showQuestion } from "./question.js";
import { alarmStands, onPress, showStops, stopIsUnsent } from "./stops.js";

const BEAT_MS = 200, LOCKED_MS = 1000;
const BEATS_EACH_HEARTBEAT = 5;
const SILENT_MS = 1500; // without a state, after which no order but a stop is offered

const byId = (id) => document.getElementById(id);
const held = () => link.state?.robots.filter((robot) => robot.heartbeat?.page === page) ?? [];
let wakeLock = null;

// A hidden page gets its timers as the browser pleases, and nobody can press its STOP ALL. So it
// does not beat at all, and neither does a page whose map is frozen or whose stop has not gone out.
const watching = () => !document.hidden && !serverLost() && !stopIsUnsent();

async function keepBeating() {
  for (;;) {
    const ticket = watching() ? link.state?.beat_ticket ?? "" : "";
    await post("beat", { ticket }, OWN_CONNECTION).catch(show);
    const periods = held().map((robot) => (1000 * robot.heartbeat.heartbeat_s) / BEATS_EACH_HEARTBEAT);
    await new Promise((resolve) => setTimeout(resolve, link.locked ? LOCKED_MS : Math.min(BEAT_MS, ...periods)));
  }
}

function show() {
  const lost = performance.now() - link.heard > SILENT_MS;
  const mayOrder = !lost && !link.locked && !stopIsUnsent();
  showStops(lost);
  byId("locked").hidden = !link.locked;
  say(byId("locked"), "This page cannot stop or start a robot. Open the whole address that fieldflock map printed, with its token.");
  showHolding(lost);
  showQuestion(mayOrder);
  showOrders(mayOrder);
  showDraft(mayOrder);
}

function showHolding(lost) {
  const robots = held(), banner = byId("holding");
  const names = (some) => some.map((robot) => `${robot.name} (${robot.heartbeat.heartbeat_s} s)`).join(", ");
  const failing = robots.filter((robot) => lost || !robot.heartbeat.counted);
  banner.hidden = !robots.length;
  banner.classList.toggle("failing", failing.length > 0);
  say(banner, failing.length
    ? `No heartbeat is reaching ${names(failing)}. A robot stops when it has had none for that long.`
    : `♥ This page holds the heartbeat of ${names(robots)}. Closing, hiding or reloading it stops ${robots.length > 1 ? "them" : "the robot"}.`);
  keepAwake(robots.length > 0 && !document.hidden);
}

// A tablet whose screen went dark would stop the robots.
function keepAwake(wanted) {
  if (wanted) {
    wakeLock ??= navigator.wakeLock?.request("screen").catch(() => null);
  } else {
    wakeLock?.then((lock) => lock?.release());
    wakeLock = null;
  }
}

onPress(byId("stop-all"), () => stopNow(null));
// Only now, so that it does not look alive if one of these scripts has failed to load.
Object.assign(byId("stop-all"), { disabled: false, textContent: "STOP ALL" });
const [question, draft, opening] = byId("panels").content.cloneNode(true).children;
byId("cards").before(question, draft);
byId("cards").after(opening);
say(byId("limits"), "STOP ALL brakes along the path. It is not an emergency stop.");
listenToQuestion();
listenToFiles();
extras.alarmStands = alarmStands;
link.changed = show;
setInterval(show, BEAT_MS); // a server that hangs sends no error
keepBeating();
