// Keeps the page up to date, and posts its forms to the API. The server renders and escapes everything.
"use strict";

const byId = (id) => document.getElementById(id);

// The token comes in the address's fragment, which no server sees, and leaves the address at once.
const token = {
  value: "",
  load() {
    try { this.value = localStorage.getItem("fleetvpp-token") || this.value; } catch { /* Storage is off. */ }
    const given = location.hash.match(/^#token=(.+)$/);
    if (given) {
      this.keep(given[1]);
      history.replaceState(null, "", location.href.split("#")[0]);
    }
  },
  keep(value) {
    this.value = value.replace(/[^\x21-\x7e]/g, "");
    try { localStorage.setItem("fleetvpp-token", this.value); } catch { /* It lasts for this page. */ }
  },
  headers() {
    return this.value ? { Authorization: `Bearer ${this.value}` } : {};
  },
  // Resolves to whether one was given.
  ask() {
    const dialog = byId("token"), input = dialog.querySelector("input");
    byId("token-refused").hidden = !this.value;
    dialog.returnValue = "no";
    input.value = "";
    if (!dialog.open) dialog.showModal();
    return new Promise((resolve) => dialog.addEventListener("close", () => {
      const given = dialog.returnValue !== "no";
      if (given) this.keep(input.value);
      resolve(given);
    }, { once: true }));
  },
};

async function request(address, options = {}) {
  for (;;) {
    const response = await fetch(address, {
      ...options,
      headers: { ...options.headers, ...token.headers() },
      signal: AbortSignal.timeout(30000),
    });
    if (response.status !== 401 || !(await token.ask())) return response;
  }
}

// Changes the page in place, so that focus, scrolling and what is being typed all survive.
const keyOf = (node) => `${node.nodeName} ${node.dataset?.key ?? node.getAttribute?.("href") ?? ""} ${node.classList?.[0] ?? ""}`;

function morph(old, next) {
  if (old.nodeType !== Node.ELEMENT_NODE) {
    if (old.nodeValue !== next.nodeValue) old.nodeValue = next.nodeValue;
    return;
  }
  if (old === document.activeElement && old.matches("input, select")) return;
  for (const { name } of [...old.attributes]) if (!next.hasAttribute(name)) old.removeAttribute(name);
  for (const { name, value } of next.attributes) if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  const chosen = old.matches("select") ? next.value : null;
  const spare = new Map();
  for (const child of [...old.childNodes].reverse()) {
    if (!spare.has(keyOf(child))) spare.set(keyOf(child), []);
    spare.get(keyOf(child)).push(child);
  }
  const pairs = [...next.childNodes].map((child) => [spare.get(keyOf(child))?.pop(), child]);
  for (const unused of spare.values()) for (const child of unused) child.remove();
  let place = old.firstChild;
  for (const [kept, child] of pairs) {
    if (kept) morph(kept, child);
    if (kept && kept === place) place = place.nextSibling;
    else old.insertBefore(kept ?? child, place);
  }
  if (chosen !== null && "submits" in old.dataset) old.value = chosen;
}

let pressed = false;
addEventListener("pointerdown", () => { pressed = true; });
for (const name of ["pointerup", "pointercancel", "pointermove"]) {
  addEventListener(name, (event) => { if (!event.buttons) pressed = false; });
}

async function keepUpToDate() {
  try {
    if (!document.hidden) {
      const response = await request(location.href);
      byId("locked").hidden = response.status !== 401;
      if (response.status === 401) return;
      const next = new DOMParser().parseFromString(await response.text(), "text/html");
      // Nothing moves under a finger or a button that is down.
      if (!pressed) morph(byId("page"), next.getElementById("page"));
      document.title = next.title;
      byId("lost").hidden = true;
    }
  } catch {
    byId("lost").hidden = false;
  }
  setTimeout(keepUpToDate, Number(byId("page").dataset.everyMs));
}

let toastTimer;
function tell(text, isProblem = false) {
  const toast = byId("toast");
  toast.textContent = text;
  toast.classList.toggle("failed", isProblem);
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => { toast.textContent = ""; }, isProblem ? 15000 : 6000);
}

const sending = new WeakSet();
addEventListener("submit", async (event) => {
  const form = event.target;
  if (!form.dataset.action) return;
  event.preventDefault();
  if (sending.has(form)) return;
  sending.add(form);
  const fields = [...new FormData(form, event.submitter)].filter(([, value]) => value !== "");
  tell("Sending…");
  try {
    const response = await request(`/api/v1/actions/${form.dataset.action}`, {
      method: "POST",
      headers: { "Content-Type": "application/json" },
      body: JSON.stringify(Object.fromEntries(fields)),
    });
    const answer = await response.json();
    tell(answer.says ?? answer.detail, !response.ok);
  } catch {
    tell("The console did not answer, so this may or may not have been done.", true);
  }
  sending.delete(form);
});

addEventListener("change", ({ target }) => {
  if ("submits" in target.dataset) target.form.requestSubmit();
});
addEventListener("hashchange", () => token.load());

byId("unlock").addEventListener("click", () => {
  byId("locked").hidden = true;
  keepUpToDate();
});

token.load();
keepUpToDate();
