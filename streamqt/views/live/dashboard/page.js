// Polls /state and copies it onto the page. All wording and all numbers are decided in Python.
"use strict";

const POLL_MS = 200;
const TIMEOUT_MS = 4000;
const DESIGN_REM_PX = 15;
const SIZED = ["major_label_text_font_size", "size", "line_width"];
const SIZED_WHOLE = ["min_border", "min_border_left", "major_label_standoff", "label_standoff", "width"];

const drawn = new Map();
const designSizes = new Map();
let revision = "";
let page = null;
let wake = () => {};

const element = (id) => document.getElementById(id);
// The reader's choices live in the address, so that they outlast a reload and can be bookmarked.
const choices = () => new URLSearchParams(location.hash.slice(1));
const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

async function load(path) {
  const response = await fetch(path, { signal: AbortSignal.timeout(TIMEOUT_MS) });
  if (!response.ok) throw new Error(`${path}: ${response.status}`);
  return response.json();
}

function model(name) {
  return Bokeh.documents.map((doc) => doc.get_model_by_name(name)).find(Boolean);
}

// Whether `value` differs from what was last drawn under `key`: most polls change little.
function changed(key, value) {
  const text = JSON.stringify(value);
  if (drawn.get(key) === text) return false;
  drawn.set(key, text);
  return true;
}

// Text from the stream reaches the page only through textContent.
function node(tag, text) {
  return Object.assign(document.createElement(tag), { textContent: text });
}

function parent(tag, children, className = "") {
  const made = Object.assign(document.createElement(tag), { className });
  made.append(...children);
  return made;
}

function showTexts(texts) {
  for (const [id, text] of Object.entries(texts)) {
    if (element(id).textContent !== text) element(id).textContent = text;
  }
}

function showPlots(plots) {
  for (const [name, attributes] of Object.entries(plots)) {
    if (!changed(`model ${name}`, attributes)) continue;
    // JSON has no NaN, and Bokeh would draw null as zero.
    for (const [column, values] of Object.entries(attributes.data ?? {})) {
      attributes.data[column] = values.map((value) => value ?? NaN);
    }
    model(name).setv(attributes);
  }
}

// No control is ever replaced, so none loses the keyboard's focus.
function showChoices(offered) {
  for (const [name, [chosen, values]] of Object.entries(offered)) {
    const control = document.querySelector(`[data-choice=${name}]`);
    if (control.tagName === "SELECT") {
      if (changed(`options ${name}`, values)) control.replaceChildren(...values.map((value) => new Option(value, value)));
      if (control.value !== chosen) control.value = chosen;
      continue;
    }
    control.hidden = values.length < 2;
    for (const button of control.children) {
      button.hidden = !values.includes(button.value);
      button.setAttribute("aria-pressed", button.value === chosen);
    }
  }
}

function choose({ target }) {
  const chosen = choices();
  chosen.set(target.closest("[data-choice]").dataset.choice, target.value);
  history.replaceState(null, "", `#${chosen}`);
  wake();
}

function show(state) {
  if (page !== null && page !== state.page) location.reload();
  page = state.page;
  Object.assign(document.body.dataset, state.flags);
  document.title = state.title;
  showTexts(state.texts);
  showChoices(state.choices);
  element("headline").style.setProperty("--characters", state.texts.headline.length);
  for (const [id, rows] of Object.entries(state.tables)) {
    if (!changed(`table ${id}`, rows)) continue;
    element(id).replaceChildren(...rows.map((row) => parent("tr", row.map((cell) => node("td", cell)))));
  }
  if (changed("health", state.health)) {
    const tile = ([name, value, alarm]) => parent("div", [node("dt", name), node("dd", value)], alarm ? "alarm" : "");
    element("health").replaceChildren(...state.health.map(tile));
  }
  showPlots(state.plots);
  revision = state.revision;
}

function showOffline(title, detail) {
  document.body.dataset.link = "offline";
  document.title = `${title} · streamqt`;
  showTexts({ "link-title": title, "link-detail": detail, verdict: "" });
}

// Bokeh draws in pixels, so its fonts, markers and lines are scaled here to follow the page's rem.
function rescale() {
  const factor = parseFloat(getComputedStyle(document.documentElement).fontSize) / DESIGN_REM_PX;
  for (const item of Bokeh.documents.flatMap((doc) => [...doc.all_models])) {
    for (const name of [...SIZED, ...SIZED_WHOLE].filter((name) => name in item.properties)) {
      // Of the widths, only a colour bar's is a fixed number of pixels.
      if (item[name] === null || (name === "width" && item.type !== "ColorBar")) continue;
      const key = `${item.id} ${name}`;
      if (!designSizes.has(key)) designSizes.set(key, parseFloat(item[name].value ?? item[name]));
      const size = designSizes.get(key) * factor;
      if (name.endsWith("font_size")) item[name] = `${size.toFixed(1)}px`;
      else item[name] = SIZED_WHOLE.includes(name) ? Math.round(size) : size;
    }
  }
}

async function run() {
  for (const button of document.querySelectorAll("nav button")) button.onclick = choose;
  for (const list of document.querySelectorAll("select")) list.onchange = choose;
  addEventListener("resize", rescale);
  for (;;) {
    let began = performance.now();
    const clicked = new Promise((resolve) => (wake = resolve));
    try {
      if (!Bokeh.documents.length) {
        await Promise.all((await load("figures.json")).map((item) => Bokeh.embed.embed_item(item)));
        rescale();
      }
      const asked = String(choices());
      const state = await load(`state?${asked}&revision=${revision}`);
      // An answer to earlier choices would set the controls back.
      if (asked !== String(choices())) continue;
      began = performance.now();
      show(state);
    } catch (error) {
      console.warn(error);
      showOffline("Dashboard offline", "Its process does not answer, so these numbers are old. Retrying.");
      began = performance.now();
    }
    // Rest at least as long as the drawing took, so that a slow computer still answers the mouse.
    await Promise.race([new Promise(requestAnimationFrame), pause(POLL_MS)]);
    await pause(0);
    await Promise.race([clicked, pause(Math.min(2000, Math.max(POLL_MS, performance.now() - began)))]);
  }
}

run();
