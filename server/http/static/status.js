// Polls the REST API and fills the page. All text goes in through textContent, as workers choose their own names.

import { drawBlocks, drawConvergence } from "./charts.js";

const REFRESH_MS = 500;
const SHOWN_QUESTIONS = 50;
const $ = (selector) => document.querySelector(selector);
const needsToken = document.documentElement.dataset.needsToken === "true";

let chosen = null; // the job that was clicked; without one, the page follows the newest
let shown = null; // kept after the job is deleted, which `fit` does as soon as it ends

class Refused extends Error {}

async function get(path) {
  const headers = needsToken ? { authorization: `Bearer ${sessionStorage.token}` } : {};
  const response = await fetch(`v1/${path}`, { headers, cache: "no-store", signal: AbortSignal.timeout(10000) });
  if (response.status === 401 || response.status === 403) throw new Refused("That is not the owner token.");
  if (response.status === 404) return null;
  if (!response.ok) throw new Error(`it answered ${response.status}`);
  return response.json();
}

const duration = (seconds) =>
  seconds === null ? "" : seconds < 1 ? `${Math.round(seconds * 1000)} ms` : `${seconds.toFixed(1)} s`;
const count = (number, thing) => `${number} ${thing}${number === 1 ? "" : "s"}`;

function setText(element, text) {
  if (element.textContent !== String(text)) element.textContent = text; // keeps a selection
}

// Rows are kept from one refresh to the next, so that focus and clicks survive.
function fillTable(table, items, cells, decorate = () => {}) {
  const body = table.tBodies[0], old = new Map([...body.rows].map((row) => [row.dataset.id, row]));
  items.forEach((item, index) => {
    const row = old.get(item.id) ?? document.createElement("tr");
    if (!old.delete(item.id)) {
      row.dataset.id = item.id;
      for (const head of table.tHead.rows[0].cells) row.insertCell().className = head.className;
    }
    if (body.rows[index] !== row) body.insertBefore(row, body.rows[index] ?? null);
    decorate(row, item);
    cells(item).forEach((text, at) => setText(row.cells[at].firstElementChild ?? row.cells[at], text));
    row.cells[1].dataset.state = item.state;
  });
  old.forEach((row) => row.remove());
  table.hidden = !items.length;
}

function showJobs(jobs) {
  const cells = (job) => [job.id, job.state, job.rounds, job.error?.toExponential(1) ?? "", duration(job.seconds)];
  fillTable($("#jobs"), jobs, cells, (row, job) => {
    if (!row.querySelector("button")) {
      const onclick = () => { chosen = chosen === job.id ? null : job.id; };
      row.cells[0].append(Object.assign(document.createElement("button"), { className: "link", onclick }));
    }
    row.querySelector("button").setAttribute("aria-current", job.id === shown?.id);
  });
  $("#no-jobs").hidden = jobs.length > 0;
}

function showWorkers(workers) {
  fillTable($("#workers"), workers, (worker) => [
    worker.name,
    worker.reason ? `${worker.state}: ${worker.reason}` : worker.state,
    duration(worker.latency),
    worker.blocks,
    worker.answers,
    worker.version ?? "",
  ]);
}

// A master that only passes messages needs no worker, so its page leads with the networks and studies.
function showPurpose(workers, jobs, passesMessages) {
  const working = workers.some((worker) => worker.state === "prompt" || worker.state === "slow");
  const mailboxOnly = !working && !jobs.length && passesMessages;
  $("#no-workers").hidden = working || mailboxOnly;
  $("main").classList.toggle("mailbox-only", mailboxOnly);
}

// Numbers in rising order, with runs joined: "seats 1, 2, 5–9".
function numberList(thing, numbers) {
  const runs = [];
  for (const number of numbers) {
    if (runs.at(-1)?.at(-1) === number - 1) runs.at(-1).push(number);
    else runs.push([number]);
  }
  const parts = runs.flatMap((run) => (run.length > 2 ? `${run[0]}–${run.at(-1)}` : run));
  return numbers.length ? `${thing}${numbers.length === 1 ? "" : "s"} ${parts.join(", ")}` : "";
}

// A moment by the master's clock, and how long ago that is by this machine's.
function since(moment) {
  const seconds = Math.max(0, Date.now() / 1000 - moment);
  const [size, unit] = [[86400, "day"], [3600, "hour"], [60, "minute"]].find(([size]) => seconds >= size) ?? [1, "second"];
  const time = new Date(1000 * moment).toLocaleString([], { dateStyle: "medium", timeStyle: "short" });
  return `${time} (${count(Math.floor(seconds / size), unit)})`;
}

function showStudies(studies) {
  fillTable($("#studies"), studies, (study) => [
    study.id,
    study.refused_by ? `refused by seat ${study.refused_by}` : study.state,
    study.step,
    numberList("seat", study.waiting_for),
    study.waiting_since === null ? "" : since(study.waiting_since),
    study.seats,
    study.posted.reduce((sum, steps) => sum + steps),
  ]);
  $("#no-studies").hidden = studies.length > 0;
}

// The members that pass a test: "sites 1–3; analyst 5". One that is both counts as a site.
function memberList(network, test) {
  const numbers = (site) => network.members.flatMap((member, at) => (member.site === site && test(member) ? at + 1 : []));
  return [numberList("site", numbers(true)), numberList("analyst", numbers(false))].filter(Boolean).join("; ");
}

function networkState({ members }) {
  if (members.some((member) => !member.keys)) return "joining";
  return members.every((member) => member.online || !member.site) ? "ready" : "sites offline";
}

function showNetworks(networks) {
  fillTable($("#networks"), networks.map((network) => ({ ...network, state: networkState(network) })), (network) => [
    network.id,
    network.state === "joining" ? `yet to join: ${memberList(network, (member) => !member.keys)}` : network.state,
    memberList(network, (member) => member.keys && member.online),
    memberList(network, (member) => member.keys && !member.online),
    network.asked,
  ]);
  const questions = networks.flatMap((network) =>
    network.questions.map((question) => ({ ...question, id: `${question.number} of ${network.id}` })),
  );
  fillTable($("#questions"), questions.slice(0, SHOWN_QUESTIONS), (question) => [
    question.id,
    question.state,
    `member ${question.analyst}`,
    question.step || "",
    numberList("site", question.waiting_for),
    since(question.asked),
  ]);
  const more = questions.length - SHOWN_QUESTIONS;
  setText($("#more-questions"), more > 0 ? `And ${count(more, "more question")}.` : "");
  $("#no-networks").hidden = networks.length > 0;
}

function showJob(job, gone) {
  $("#job").hidden = false;
  const state = gone && job.state === "running" ? "ended" : job.state;
  setText($("#job-id"), job.id);
  setText($("#job-state"), state);
  $("#job-state").dataset.state = state;
  const facts = [
    job.kind === "gradient" ? `${job.method} method` : `${job.kind} product`,
    `quorum ${job.quorum} of ${count(job.blocks, "block")}`,
    count(job.rounds, "round"),
    duration(job.seconds),
    count(job.backups, "backup"),
    job.waiting_for === "memory" && "no worker has the memory for a block",
    job.reason,
    gone && "since deleted",
  ];
  setText($("#job-facts"), facts.filter(Boolean).join(" · "));
  drawConvergence($("#convergence"), job.history);
  drawBlocks($("#blocks"), job.history);
}

async function refresh() {
  const [jobs, workers, studies, networks, master] = await Promise.all(
    ["jobs?limit=50", "workers", "studies?limit=50", "networks?limit=50", "master"].map(get),
  );
  const job = jobs.find((job) => job.id === chosen) ?? jobs.find((job) => job.kind === "gradient") ?? jobs[0];
  // While a job runs, waiting on it is the only way to see its end before `fit` deletes it.
  const wait = job?.state === "running" ? REFRESH_MS / 1000 : 0;
  const found = job && (await get(`jobs/${job.id}?wait=${wait}`));
  shown = found ?? shown;
  $("main").hidden = false;
  showJobs(jobs.map((job) => (job.id === found?.id ? found : job)));
  setText($("#version"), master.version);
  showWorkers(workers);
  showStudies(studies);
  showNetworks(networks);
  showPurpose(workers, jobs, studies.length + networks.length > 0);
  if (shown) showJob(shown, !found);
  return found?.state === "running";
}

function showTrouble(message) {
  setText($("#trouble"), message);
  $("#trouble").hidden = !message;
}

async function loop() {
  let waited = false;
  const locked = needsToken && !sessionStorage.token;
  $("#sign-in").hidden = !locked;
  $("#forget").hidden = locked || !needsToken;
  if (locked) $("main").hidden = true;
  else if (!document.hidden) {
    try {
      waited = await refresh();
      showTrouble("");
    } catch (error) {
      if (error instanceof Refused) sessionStorage.removeItem("token");
      showTrouble(error instanceof Refused ? error.message : `Cannot reach the master (${error.message}). Trying again.`);
    }
  }
  setTimeout(loop, waited ? 0 : REFRESH_MS);
}

$("#sign-in").onsubmit = (event) => {
  event.preventDefault();
  const token = $("#token").value.trim();
  if (/^[!-~]+$/.test(token)) sessionStorage.token = token;
  else showTrouble("That is not the owner token.");
  $("#token").value = "";
};
$("#forget").onclick = () => sessionStorage.removeItem("token");
const address = new URL(".", location).href.replace(/\/$/, "");
setText($("#worker-command"), `${needsToken ? "ORTHOFIT_WORKER_TOKEN=… " : ""}orthofit worker --master ${address}`);
loop();
