// The transport stream's health at a point, by the checks of ETSI TR 101 290.

import { element, table } from "./dom.js";
import { TRANSPORT_CHECKS } from "./event-kinds.js";
import { MISSING, rate } from "./format.js";
import { card, row } from "./point/card.js";

export const transport = {
  badges({ transport_faulty }) {
    const title = "The transport stream has errors";
    return transport_faulty && element("span.transport-errors", { title }, "TS errors");
  },

  cards({ tile, status, report }) {
    const columns = [status.transport, report?.transport];
    if (!columns.some(Boolean)) return null;
    const counted = ([field, name]) => row(name, ...columns.map((each) => count(each?.[field])));
    const rows = [
      row("Bit rate", ...columns.map((each) => rate(each?.bitrate_bps))),
      counted(["lost_packets", "Packets lost, at least"]),
      Object.entries(TRANSPORT_CHECKS)
        .filter(([field]) => !field.startsWith("rtp") || columns.some((each) => each?.[field]))
        .map(counted),
    ];
    const headings = ["TR 101 290", tile.stale ? "Last" : "Now", "Period"];
    return card("Transport stream", element("div.numbers.checks", {}, table(headings, rows)));
  },

  charts: [
    {
      title: "Transport bit rate, in Mbit/s",
      lines: { Rate: ({ transport }) => transport?.bitrate_bps && transport.bitrate_bps / 1e6 },
      unit: " Mbit/s",
      decimals: 2,
    },
  ],
};

function count(value) {
  if (value === undefined) return MISSING;
  return element(value ? "b.transport-errors" : "span.detail", {}, value.toLocaleString("en"));
}
