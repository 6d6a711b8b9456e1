// A dropped file: its upload, the settings and result of its preview, and its start.

import { element, say } from "../cards.js";
import { drawingOf, extras, redraw, view } from "../main.js";
import { colourOf } from "../paint.js";
import { Refusal, link, page, post } from "./link.js";
import { UNATTENDED, heartbeatNote, order } from "./orders.js";
import { ask, closeQuestion, showNotes, tell } from "./question.js";

const MAX_UPLOAD_MB = 50; // as in draft.py
const UPLOAD_MS = 300000;

const byId = (id) => document.getElementById(id);
const reasonOf = (error) => (error instanceof Refusal ? error.message : "The map's server does not answer.");
const numberOf = (label) => link.state.robots.findIndex((robot) => robot.label === label);
const ticked = (id) => [...byId(id).querySelectorAll("input:checked")].map((box) => box.value);
let sending = ""; // the names of the files on their way
let edited = false; // the settings are no longer those of the preview
let problem = "", shownId = null, drawn = "";

function checkbox(value, text, checked, robot) {
  const label = element("label", "check"), box = document.createElement("input");
  label.style.setProperty("--colour", colourOf(robot));
  label.append(Object.assign(box, { type: "checkbox", value, checked }), element("span", "", text));
  return label;
}

// Null if it is left empty. A decimal comma will do.
function numberIn(id, what) {
  const text = byId(id).value.trim();
  if (!text) return null;
  if (!/^(\d+[.,]?\d*|[.,]\d+)$/.test(text)) throw new Refusal(`${what} must be a number, not “${text}”.`);
  return Number(text.replace(",", "."));
}

async function upload(files) {
  if (!files.length || sending) return;
  if (!link.state) return tell("The file was not read", "This page has no control of the robots.");
  if (files.reduce((bytes, file) => bytes + file.size, 0) > MAX_UPLOAD_MB * 1e6) {
    return tell("The file was not read", `That is too large: files may have ${MAX_UPLOAD_MB} MB in all.`);
  }
  [sending, problem] = [files.map((file) => file.name).join(", "), ""];
  closeQuestion();
  const head = JSON.stringify({ page, files: files.map(({ name, size }) => ({ name, size })) });
  try {
    await post("upload", new Blob([head, "\n", ...files]), { signal: AbortSignal.timeout(UPLOAD_MS) });
  } catch (error) {
    const unread = "It could not be sent. A folder must be zipped first.";
    return tell("The file was not read", error instanceof Refusal ? error.message : unread);
  } finally {
    sending = "";
  }
  resetSettings(files.filter((file) => /\.(geo)?json$/i.test(file.name)).length || 1);
  await preview(false);
  byId("draft").scrollIntoView({ block: "start" });
}

// Robots without a job are chosen first.
function resetSettings(count) {
  const robots = link.state.robots, known = robots.filter((robot) => robot.machine && robot.situation);
  const idle = (robot) => Number(!robot.situation.job_id);
  const chosen = known.sort((a, b) => idle(b) - idle(a)).slice(0, count);
  byId("team").replaceChildren(...robots.map((robot, number) => (
    checkbox(robot.label, robot.name, chosen.includes(robot), number))));
  byId("choice").replaceChildren();
  byId("width").value = chosen[0]?.machine.width_m ?? "";
  byId("speed").value = byId("origin").value = "";
  for (const id of ["no-fence", "approach", "returns"]) byId(id).checked = false;
}

// A field is planned only when that is asked for, since it takes a while.
async function preview(plans) {
  closeQuestion();
  try {
    const settings = {
      robots: ticked("team"),
      choice: byId("choice").value,
      origin: byId("origin").value,
      width_m: plans ? numberIn("width", "The width") : null,
      speed_m_s: numberIn("speed", "The speed"),
      whole: byId("whole").checked,
      no_fence: byId("no-fence").checked,
    };
    if (plans && link.state.draft?.kind === "field" && settings.width_m === null) {
      throw new Refusal("Give the width that one robot works in a pass.");
    }
    [edited, problem] = [false, ""];
    await post("preview", settings);
  } catch (error) {
    [edited, problem] = [true, reasonOf(error)];
  }
  link.changed();
}

async function askToStart() {
  const { id, jobs } = link.state.draft, numbers = ticked("jobs").map(Number);
  const labels = numbers.map((number) => jobs[number].robot);
  const title = `Start ${labels.map((label) => link.state.robots[numberOf(label)].name).join(", ")}?`;
  let offer, heartbeat_s;
  try {
    heartbeat_s = byId("attended").checked ? numberIn("heartbeat", "The heartbeat") ?? 0 : null;
    const options = { approach: byId("approach").checked, returns: byId("returns").checked };
    ({ offer } = await post("prepare", { preview: id, jobs: numbers, heartbeat_s, ...options }));
  } catch (error) {
    return tell("That cannot be started", reasonOf(error));
  }
  ask(() => {
    const now = link.state.offer;
    if (!offer || now?.id !== offer.id) {
      return { title, notes: [{ level: "error", text: "A stop or another order came in. Start again." }] };
    }
    if (now.state === "refused") return { title: "That cannot be started", notes: now.notes };
    const notes = [...now.notes, heartbeat_s ? heartbeatNote(heartbeat_s) : UNATTENDED];
    notes.push({ level: "info", text: "Check that nobody is in the way." });
    const act = () => order("start", { offer: offer.id }, labels);
    return { title, notes, yes: "Start", ready: now.state === "ready", act };
  });
}

export function showDraft(mayOrder) {
  const draft = link.state?.draft, moving = link.state?.robots.some((robot) => robot.situation?.job_id && !robot.situation.reason);
  say(byId("open"), sending ? `Sending ${sending}…` : "Open a path, a plan or a field…");
  byId("open").disabled = !mayOrder || Boolean(sending);
  say(byId("opening").querySelector("p"), moving ? "While the file chooser is open, STOP ALL cannot be pressed." : "Or drop it on the map.");
  const done = draft?.jobs.length && draft.jobs.every((job) => job.started);
  byId("draft").hidden = !draft || Boolean(done);
  drawPreview(draft && !done ? draft : { jobs: [], outline: null });
  if (!draft) return;
  if (shownId !== (shownId = draft.id + draft.jobs.map((job) => job.started))) fillLists(draft);

  const field = draft.kind === "field", team = ticked("team");
  const machines = link.state.robots.filter((robot) => team.includes(robot.label)).map((robot) => robot.machine);
  say(byId("draft-name"), draft.name);
  byId("team").hidden = link.state.robots.length < 2 && team.length > 0;
  byId("origin-row").hidden = !draft.needs_origin;
  byId("width-row").hidden = !field && draft.kind !== "plan";
  byId("whole-row").hidden = !field;
  byId("no-fence-row").hidden = !machines.some((machine) => machine?.by_person);
  say(byId("speed-name"), field ? "Speed, m/s" : "Top speed, m/s");
  byId("speed").placeholder = field ? machines[0]?.cruise_m_s ?? "" : "as in the file";
  say(byId("preview"), field ? "Plan" : "Preview");
  byId("preview").disabled = !mayOrder || (draft.working && !edited);

  const notes = edited ? [] : [...draft.notes];
  for (const job of draft.jobs) if (job.problem && !edited) notes.unshift({ level: "error", text: job.problem });
  if (problem) notes.push({ level: "error", text: problem });
  else if (edited && draft.jobs.length) notes.push({ level: "info", text: `The settings have changed. ${field ? "Plan" : "Preview"} it again.` });
  showNotes(byId("draft-notes"), notes);
  say(byId("summary"), edited ? "" : draft.working ? (field ? "Planning…" : "Reading…") : draft.summary.join("\n"));
  byId("starting").hidden = edited || !draft.jobs.length;
  byId("heartbeat").disabled = !byId("attended").checked;
  byId("start").disabled = !mayOrder || !ticked("jobs").length;
}

function fillLists({ choices, choice, jobs, working }) {
  if (!working) {
    const options = choices.map(({ value, label }) => new Option(label, value));
    byId("choice").replaceChildren(...(choice ? [] : [new Option("Choose…", "")]), ...options);
    byId("choice").value = choice;
  }
  byId("choice").hidden = choices.length < 2 && (Boolean(choice) || !choices.length);
  const next = (job) => jobs.find((each) => each.robot === job.robot && !each.started) === job;
  byId("jobs").replaceChildren(...jobs.map((job, number) => {
    const text = job.text + (job.started ? " (started)" : "");
    const row = checkbox(number, text, next(job) && !job.problem, numberOf(job.robot));
    row.firstChild.disabled = Boolean(job.problem);
    return row;
  }));
}

async function drawPreview({ jobs, outline }) {
  const parts = jobs.filter((job) => !job.started).map((job) => [job.drawing, colourOf(numberOf(job.robot))]);
  if (outline !== null) parts.push([outline, ""]);
  const key = String(parts);
  if (drawn === (drawn = key)) return;
  const previews = [];
  try {
    for (const [number, colour] of parts) previews.push({ drawing: await drawingOf(number), colour });
  } catch {
    drawn = ""; // so that it is tried again
  }
  if (drawn !== key) return;
  extras.previews = previews;
  if (previews.length) view.keepFitted();
  redraw();
}

export function listenToFiles() {
  byId("open").addEventListener("click", () => byId("files").click());
  byId("files").addEventListener("change", ({ target }) => {
    upload([...target.files]);
    target.value = "";
  });
  // Left to the browser, a drop would open the file in place of this page.
  for (const kind of ["dragenter", "dragover", "dragleave", "drop"]) {
    addEventListener(kind, (event) => {
      event.preventDefault();
      document.body.classList.toggle("dropping", kind === "dragenter" || kind === "dragover");
      if (kind === "drop") upload([...event.dataTransfer.files]);
    });
  }
  byId("settings").addEventListener("input", ({ target }) => {
    [edited, problem] = [true, ""];
    if (target.id === "choice") preview(false);
    else closeQuestion();
  });
  byId("settings").addEventListener("keydown", ({ key, target }) => {
    if (key === "Enter" && target.matches("input")) preview(true);
  });
  byId("starting").addEventListener("input", closeQuestion);
  byId("preview").addEventListener("click", () => preview(true));
  byId("start").addEventListener("click", askToStart);
  byId("discard").addEventListener("click", () => {
    closeQuestion();
    post("discard", {}).catch((error) => tell("That was not done", reasonOf(error)));
  });
}
