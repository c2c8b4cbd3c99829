// Joins the live stream to the view that the address names.

import { alarmView } from "./alarm.js";
import { alarmsView } from "./alarms.js";
import { forgetToken, storedToken } from "./api.js";
import { timeOfDay } from "./format.js";
import { hideNotice, showNotice } from "./notice.js";
import { pointView } from "./point/view.js";
import { currentRoute } from "./route.js";
import { signIn } from "./sign-in.js";
import { followWall } from "./stream.js";
import { wallView } from "./wall.js";

// Each takes `(root, route, signal)`, fills `root`, and returns a function to call with each wall.
const VIEWS = { wall: wallView, alarms: alarmsView, alarm: alarmView, point: pointView };

const byId = (id) => document.getElementById(id);
let latest = null;
let view = null;

function openView() {
  closeView();
  const route = currentRoute();
  const lifetime = new AbortController();
  view = { lifetime, show: VIEWS[route.view](byId("view"), route, lifetime.signal) };
  for (const link of document.querySelectorAll("[data-view]")) {
    link.ariaCurrent = link.dataset.view === route.view ? "page" : null;
  }
  view.show(latest);
}

function closeView() {
  view?.lifetime.abort();
  view = null;
}

function showConnection(state, text) {
  if (document.body.dataset.connection === state) return;
  document.body.dataset.connection = state;
  byId("connection").textContent = text;
  hideNotice();
}

function onWall(wall) {
  latest = wall;
  showConnection("live", "Live");
  byId("clock").textContent = `${timeOfDay(wall.time)} UTC`;
  byId("alarm-count").textContent = wall.alarms.length;
  byId("alarm-count").hidden = !wall.alarms.length;
  document.title = wall.alarms.length ? `(${wall.alarms.length}) Farend` : "Farend";
  if (view) view.show(wall);
  else openView();
}

function onLost() {
  showConnection("lost", "Connection lost");
  document.title = "(offline) Farend";
  const age = latest ? ` What you see is from ${timeOfDay(latest.time)} UTC.` : "";
  showNotice(`The collector is not answering.${age} Trying again.`);
}

addEventListener("hashchange", () => {
  if (!view) return;
  const focused = document.activeElement?.id;
  openView();
  ((focused && byId(focused)) || byId("view")).focus({ preventScroll: true });
});

byId("sign-out").addEventListener("click", () => {
  forgetToken();
  location.reload();
});

for (;;) {
  byId("sign-out").hidden = !storedToken();
  const refusal = await followWall({ onWall, onLost });
  closeView();
  forgetToken();
  byId("clock").textContent = "";
  showConnection("signed-out", "Signed out");
  if (refusal.status === 403) showNotice(`Access was refused: ${refusal.message}.`);
  await signIn(byId("view"));
}
