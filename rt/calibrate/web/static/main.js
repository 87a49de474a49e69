// Joins the parts. The page asks for news when it has drawn the last, so a slow one only slows itself.

import { byId, formatTime, make, say, setText, span, toNumber } from "./dom.js";
import { Cylinders, showBuses, showTiming } from "./health.js";
import { Parameters } from "./parameters.js";
import { Plots } from "./plots.js";
import { Refusal, hasToken, read, write } from "./service.js";
import { Signals } from "./signals.js";

const POLL_MS = 100;
const POLLS_PER_HEALTH = 5;
const RETRY_MS = 1000;
const STATE_HINTS = {
  starting: "Opening the buses.",
  disarmed: "Started without --arm: no command is sent.",
  waiting: "Sending the safe values until every output has a valid one.",
  stopped: "The run is ending.",
};
const NO_ANSWER = "The run does not answer. It may have ended; what you see is old.";
const NO_TOKEN = "Read-only. To make changes, open the address that the run printed, with its token.";

const app = await read("app");
const signals = new Signals(app, send);
const plots = new Plots(app, signals);
const cylinders = new Cylinders(app);
const parameters = new Parameters(app, send, async () => (await read("pages")).working);
let revision = -1;
let polls = 0;

async function readPages() {
  const [pages, events] = await Promise.all([read("pages"), read("events")]);
  if (pages.revision < revision) return;
  revision = pages.revision;
  parameters.update(pages);
  showNotes(pages.notes);
  plots.showEvents(events);
}

function showNotes(notes) {
  const rows = notes.map(({ time, client, text, accepted }) => {
    const properties = { className: "number quiet", title: "Show this moment in the plots", onclick: () => plots.view.centre(time) };
    const words = accepted ? text.replaceAll(" -> ", " → ") : `Refused: ${text}`;
    return make("li", {}, make("button", properties, formatTime(time)), span(accepted ? "" : "bad", words, span("quiet", ` · ${client.replace(/^the /, "")}`)));
  });
  byId("notes").replaceChildren(...(rows.length ? rows.reverse() : [make("p", { className: "empty" }, "Nothing has been changed.")]));
}

// Resolves to the run's answer, or to null if it refused or was silent.
async function send(route, body) {
  try {
    const answer = await write(route, body);
    say("refusal", "");
    say("remark", answer.notes?.join("; ") ?? "");
    await readPages().catch(console.warn);
    return answer;
  } catch (error) {
    say("refusal", error instanceof Refusal ? `Refused: ${error.message}` : "No answer: the change may not have been made.");
    return null;
  }
}

async function mark() {
  if (await send("mark", { text: byId("mark-text").value.trim() || "mark" })) byId("mark-text").value = "";
}

function showState(state, reason) {
  const online = state !== "offline";
  byId("state").dataset.state = state;
  setText(byId("state"), state);
  setText(byId("reason"), reason || (STATE_HINTS[state] ?? ""));
  document.title = `${byId("overrides").hidden ? "" : "OVERRIDE · "}${state} · ${app.name} · crankloop`;
  document.body.classList.toggle("offline", !online);
  byId("arm").hidden = state !== "tripped";
  for (const control of document.querySelectorAll(".writes")) control.disabled = !(online && hasToken);
  // A page that has lost touch may still get through, and this button must always try.
  byId("safe").disabled = !hasToken || state === "disarmed";
  say("banner", !online ? NO_ANSWER : hasToken ? "" : NO_TOKEN);
}

async function poll() {
  const request = plots.request();
  const live = await read(`live?${request.query}`);
  if (live.run !== app.run) return location.reload();
  if (live.revision !== revision) await readPages();
  const latest = new Map(app.signals.map(({ name }, at) => [name, toNumber(live.latest[at])]));
  signals.update(latest, live.overrides);
  showState(live.state, live.reason);
  setText(byId("clock"), formatTime(live.time));
  plots.update(live, request);
  parameters.table.update(latest);
  cylinders.update(signals.latest);
  if (polls++ % POLLS_PER_HEALTH === 0) {
    showTiming(live);
    showBuses(live);
  }
  await plots.xy.update();
}

setText(byId("app-name"), app.name);
setText(byId("folder"), app.folder);
byId("safe").onclick = () => send("trip");
const ARM_QUESTION = "Leave the safe state and control again? "
  + "The controllers start afresh, and outputs without a rate limit may jump.";
byId("arm").onclick = () => confirm(ARM_QUESTION) && send("arm");
for (const id of ["refusal", "remark"]) byId(id).onclick = () => say(id, "");
byId("mark").onclick = mark;
byId("mark-text").onkeydown = ({ key }) => void (key === "Enter" && mark());

for (;;) {
  let pause = POLL_MS;
  try {
    await poll();
  } catch (error) {
    // Another run on this port refuses signals that it does not have.
    if (error instanceof Refusal) location.reload();
    showState("offline", "");
    console.warn(error);
    pause = RETRY_MS;
  }
  await new Promise((resolve) => setTimeout(resolve, pause));
}
