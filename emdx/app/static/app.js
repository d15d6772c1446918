// Conveniences only: every page works without this script.
"use strict";

const form = document.getElementById("form");
const every = (selector, within = document) => [...within.querySelectorAll(selector)];

// ---- Fields that apply only to some choices

function showWhatApplies() {
  const answers = new FormData(form);
  for (const part of every("[data-when]")) {
    part.hidden = !part.dataset.is.split(" ").includes(answers.get(part.dataset.when));
  }
}

// ---- Fields that depend on others, which the server lays out again

let refreshes = Promise.resolve();

async function refresh() {
  const answers = new FormData(form);
  answers.set("go", "stay");
  answers.delete("file");
  const response = await fetch(location.pathname, { method: "POST", body: answers });
  const fresh = new DOMParser().parseFromString(await response.text(), "text/html").getElementById("live");
  if (!fresh) return location.reload();

  // Whatever was typed or opened while the server answered is kept.
  const live = document.getElementById("live");
  for (const field of every("input[id], select[id]", fresh)) {
    const old = document.getElementById(field.id);
    const offered = field.tagName !== "SELECT" || [...field.options].some((option) => option.value === old?.value);
    if (old && offered) Object.assign(field, { value: old.value, checked: old.checked });
  }
  const opened = every("details[open] > summary", live).map((summary) => summary.textContent);
  for (const summary of every("summary", fresh)) summary.parentElement.open ||= opened.includes(summary.textContent);
  const focused = live.contains(document.activeElement) && document.activeElement.id;
  live.replaceWith(fresh);
  showWhatApplies();
  if (focused) document.getElementById(focused)?.focus();
}

function refreshInTurn() {
  form.setAttribute("aria-busy", "true");
  const turn = (refreshes = refreshes.then(refresh).catch(() => {}));
  turn.then(() => turn === refreshes && form.removeAttribute("aria-busy"));
}

// ---- An expert's opinion

async function drawOpinion(opinion) {
  const query = () => new URLSearchParams(every("input, select", opinion).map((field) => ["part", field.value])).toString();
  const asked = query();
  const curve = await (await fetch(`${opinion.dataset.curve}?${asked}`)).text();
  if (asked === query()) opinion.querySelector("figure").innerHTML = curve;
}

// ---- A block of cells, pasted into the grid

function spread(event) {
  const cell = event.target.closest(".counts td");
  const lines = event.clipboardData.getData("text").replace(/[\r\n]+$/, "").split(/\r\n|\r|\n/);
  const block = lines.map((line) => line.split("\t"));
  if (!cell || (block.length === 1 && block[0].length === 1)) return;
  event.preventDefault();
  const rows = [...cell.closest("table").rows].slice(cell.parentElement.rowIndex);
  const places = block.map((values, down) => values.map((_, across) => rows[down]?.cells[cell.cellIndex + across]));
  if (!places.flat().every(Boolean)) {
    const size = `Those cells have ${block.length} rows and ${block[0].length} columns`;
    return refuse(document.getElementById("grid"), `${size}, and do not fit here. Nothing was pasted.`);
  }
  document.getElementById("grid").replaceChildren();
  block.forEach((values, down) => values.forEach((value, across) => (places[down][across].firstElementChild.value = value.trim())));
}

// ---- Too much data, which the server would refuse unread

function refuse(beside, message) {
  beside.querySelector(".fault")?.remove();
  beside.append(Object.assign(document.createElement("p"), { className: "fault", role: "alert", textContent: message }));
}

function refuseTooMuch(event) {
  const [file, pasted] = ["file", "pasted"].map((id) => document.getElementById(id));
  if (!file) return;
  const sizes = [file.files[0]?.size ?? 0, new Blob([pasted.value.replaceAll("\n", "\r\n")]).size];
  const roomForTheRest = 2 ** 16;
  if (sizes[0] + sizes[1] + roomForTheRest <= Number(form.dataset.mostBytes)) return;
  event.preventDefault();
  const larger = sizes[0] > sizes[1] ? file : pasted;
  refuse(larger.parentElement, `That is too large. ${form.dataset.tooLarge}`);
  if (larger === file) file.value = "";
}

// ---- A sheet or a footer that was set for other data, and would misread the new

function clearOnNewData(reading) {
  const fromBefore = new Set(every("input, select", reading));
  reading.addEventListener("input", (event) => fromBefore.delete(event.target));
  const clear = () => {
    for (const field of fromBefore) field.value = field.tagName === "SELECT" ? "any" : "";
  };
  every("#file, [name=source]").forEach((field) => field.addEventListener("change", clear));
  document.getElementById("pasted").addEventListener("paste", clear);
}

// ---- Leaving a form by the steps above it, which saves it first

function leaveBy(event) {
  event.preventDefault();
  const go = Object.assign(document.createElement("button"), { name: "go", value: event.target.dataset.go, hidden: true });
  form.append(go);
  form.requestSubmit(go);
  go.remove();
}

if (form) {
  showWhatApplies();
  form.addEventListener("change", (event) => {
    showWhatApplies();
    if ("refreshes" in event.target.dataset) refreshInTurn();
  });
  form.addEventListener("input", (event) => {
    const opinion = event.target.closest(".opinion");
    if (opinion) drawOpinion(opinion);
  });
  form.addEventListener("paste", spread);
  every("#reading").forEach(clearOnNewData);
  form.addEventListener("submit", refuseTooMuch);
  every("[data-go]").forEach((link) => link.addEventListener("click", leaveBy));

  const fault = form.querySelector(".fault");
  if (fault) {
    document.querySelector("[data-first-fault]").href = `#${fault.id}`;
    fault.parentElement.querySelector("[aria-invalid]")?.focus({ preventScroll: true });
    fault.scrollIntoView({ block: "center" });
  }
}

// ---- Progress

async function follow(working) {
  for (;;) {
    const response = await fetch(working.dataset.progress).catch(() => null);
    const state = response?.ok ? await response.json() : { done: true };
    if (state.done) return leaving || location.reload();
    const stage = document.getElementById("stage");
    if (stage.textContent !== state.words) stage.textContent = state.words;
    document.getElementById("seconds").textContent = state.seconds;
    working.querySelector("progress").value = state.stage;
  }
}

let leaving = false;
addEventListener("submit", () => (leaving = true));
every("[data-progress]").forEach(follow);

// ---- The result

for (const frame of every("iframe")) {
  const fit = () => (frame.style.height = `${frame.contentDocument.documentElement.offsetHeight + 4}px`);
  const watch = () => new ResizeObserver(fit).observe(frame.contentDocument.documentElement);
  frame.addEventListener("load", watch);
  if (frame.contentDocument?.querySelector("h1")) watch();
}

for (const button of every("[data-copies]")) {
  button.hidden = !navigator.clipboard;
  button.addEventListener("click", async () => {
    await navigator.clipboard.writeText(document.getElementById(button.dataset.copies).textContent);
    button.textContent = "Copied";
  });
}
