// Each robot's buttons, and the questions before a resume or a cancel.

import { Refusal, link, page, post } from "./link.js";
import { ask, closeQuestion, showNotes, tell } from "./question.js";
import { forgetStopAll, stop } from "./stops.js";

const info = (text) => ({ level: "info", text });
const robotOf = (label) => link.state.robots.find((robot) => robot.label === label);

export function stopNow(labels) {
  stop(labels);
  closeQuestion();
}

// It is sent once. If its fate is unknown, a stop goes after it.
export async function order(route, body, labels) {
  forgetStopAll();
  try {
    await post(route, { ...body, ticket: link.state.order_ticket });
  } catch (error) {
    if (error instanceof Refusal) return tell("That was not done", error.message);
    stop(labels);
    tell("No answer", `It is unknown whether the ${route} arrived, so a stop is sent after it.`);
  }
}

export function heartbeatNote(seconds) {
  return info(`This page holds its heartbeat: it brakes ${seconds} s after the page is closed or hidden.`);
}

export const UNATTENDED = { level: "warning", text: "The job has no heartbeat: it drives on if this page is closed." };

function askToResume(label, approach) {
  const { name, situation: { key }, asks_approach: refused, answer } = robotOf(label);
  const title = `Resume ${name}${approach ? " with an approach" : ""}?`;
  ask(() => {
    const now = robotOf(label)?.situation;
    if (now?.key !== key) {
      const what = now ? "has been stopped again, or its job or faults have changed" : "is silent";
      return { title, notes: [{ level: "error", text: `${name} ${what}. Look again.` }] };
    }
    const notes = [{ level: "warning", text: `Why it stopped: ${now.reason}` }];
    if (refused && answer) notes.push({ level: "warning", text: answer.text });
    const first = approach ? "first drives by itself to where its work was interrupted, then " : "";
    notes.push(info(`${name} ${first}goes on with ${now.job}. Check that nobody is near it.`));
    notes.push(now.heartbeat_s ? heartbeatNote(now.heartbeat_s) : UNATTENDED);
    const act = () => order("resume", { robot: label, situation: key, approach }, [label]);
    return { title, notes, yes: "Resume", act };
  });
}

function askToCancel(label) {
  const { name, situation: { job, job_id } } = robotOf(label);
  ask(() => ({
    title: `Cancel the job of ${name}?`,
    notes: [info(`${name} stops and forgets ${job}. The job cannot be resumed afterwards.`)],
    yes: "Cancel the job",
    act: () => order("cancel", { robot: label, job_id }, [label]),
  }));
}

function newOrders() {
  const orders = document.getElementById("robot-orders").content.firstElementChild.cloneNode(true);
  const on = (name, act) => orders.querySelector(name).addEventListener("click", () => act(orders.label));
  on(".stop", (label) => stopNow([label])); // not at the first touch, which may begin a scroll
  on(".resume", (label) => askToResume(label, false));
  on(".approach", (label) => askToResume(label, true));
  on(".cancel", askToCancel);
  return orders;
}

export function showOrders(mayOrder) {
  link.state?.robots.forEach((robot, number) => {
    const card = document.getElementById("cards").children[number];
    if (!card) return;
    // Above the notes, whose coming and going would move the buttons under a finger.
    const orders = card.querySelector(".orders") ?? card.insertBefore(newOrders(), card.querySelector(".notes"));
    const part = (name) => orders.querySelector(name), situation = mayOrder && robot.situation;
    const resumable = situation?.reason && !robot.busy && !robot.stop;
    orders.label = robot.label;
    part(".resume").disabled = !resumable;
    part(".approach").hidden = !(resumable && robot.asks_approach);
    part(".cancel").disabled = !situation?.job_id;
    showNotes(part(".answer"), notesOf(robot));
    // The card may be out of sight, and a refusal must not be missed.
    const trouble = !robot.busy && !robot.stop && robot.answer?.level !== "info" && robot.answer?.text;
    if (trouble && orders.told !== (orders.told = trouble)) orders.scrollIntoView({ block: "nearest" });
  });
}

function notesOf({ problem, stop: stopping, busy, answer, heartbeat }) {
  const notes = problem ? [{ level: "error", text: problem }] : [];
  if (stopping) notes.push({ level: "warning", text: "The stop is not acknowledged yet." });
  else if (busy) notes.push(info("Waiting for its answer…"));
  else if (answer) notes.push(answer);
  if (heartbeat && heartbeat.page !== page) notes.push(info("Its heartbeat is another page's."));
  return notes;
}
