// What the wall shows before any probe has called.

import { storedToken } from "./api.js";
import { element } from "./dom.js";

export function welcome() {
  const collector = new URL(".", location).href.replace(/\/$/, "");
  const token = storedToken() ? " --token TOKEN" : "";
  const step = (title, role, source) => [
    element("h2", {}, title),
    element(
      "pre",
      { tabindex: 0 },
      `farend probe ${role} ${source} --collector ${collector} --channel news${token}`,
    ),
  ];
  return element(
    "section.panel.welcome",
    { "data-key": "welcome" },
    element("h1", {}, "No probes yet"),
    element("p", {}, "Start one at each end of a video chain. This page fills by itself."),
    step("1 · Where the video goes in", "input", "SOURCE"),
    step("2 · Where it comes out", "output", "SOURCE"),
    element(
      "p",
      {},
      "SOURCE is a stream's address, such as udp://127.0.0.1:5000, or a file. ",
      "Add --realtime to play a file as if it were live.",
    ),
  );
}
