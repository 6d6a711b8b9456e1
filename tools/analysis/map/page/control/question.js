// Asks before an order. It is part of the panel and not a modal dialog, which would block STOP ALL.

import { element, say } from "../cards.js";
import { link } from "./link.js";

const ARMING_MS = 500; // so that a double tap cannot answer it

const byId = (id) => document.getElementById(id);
let open = null;

// `read` gives { title, notes, yes, ready, act } from the present state; with no `act`, only Back.
export function ask(read) {
  open = { read, readySince: Infinity };
  link.changed();
  byId("question").scrollIntoView({ block: "start" });
  byId("no").focus({ preventScroll: true });
}

export function tell(title, text) {
  ask(() => ({ title, notes: [{ level: "error", text }] }));
}

export function closeQuestion() {
  open = null;
  link.changed();
}

export function showNotes(list, notes) {
  if (list.shown === (list.shown = JSON.stringify(notes))) return;
  list.replaceChildren(...notes.map((note) => element("li", note.level, note.text)));
}

export function showQuestion(mayOrder) {
  byId("question").hidden = !open;
  if (!open) return;
  const { title, notes, yes, ready = true, act } = open.read(), now = performance.now();
  open.readySince = act && ready && mayOrder ? Math.min(open.readySince, now) : Infinity;
  open.act = act;
  say(byId("question-title"), title);
  showNotes(byId("question").querySelector("ul"), notes);
  say(byId("yes"), yes ?? "");
  byId("yes").hidden = !act;
  byId("yes").disabled = now - open.readySince < ARMING_MS;
}

export function listenToQuestion() {
  byId("no").addEventListener("click", closeQuestion);
  byId("yes").addEventListener("click", () => {
    const act = open?.act;
    closeQuestion();
    act?.();
  });
  addEventListener("keydown", (event) => event.key === "Escape" && closeQuestion());
}
