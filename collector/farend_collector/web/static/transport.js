// The transport stream's health at a point, by the checks of ETSI TR 101 290.

import { element, table } from "./dom.js";
import { MISSING, rate } from "./format.js";
import { card, row } from "./point/card.js";

const CHECKS = {
  sync_losses: "1.1 Sync loss",
  sync_byte_errors: "1.2 Sync byte",
  pat_errors: "1.3 PAT",
  continuity_errors: "1.4 Continuity",
  pmt_errors: "1.5 PMT",
  pid_errors: "1.6 Missing PID",
  transport_errors: "2.1 Transport error",
  crc_errors: "2.2 CRC",
  pcr_errors: "2.3 PCR",
};
const RTP = { rtp_lost: "RTP lost", rtp_reordered: "RTP out of order" };

export const transport = {
  badges({ transport_errors }) {
    const title = "The transport stream has errors";
    return transport_errors && element("span.transport-errors", { title }, "TS errors");
  },

  cards({ tile, status, report }) {
    const columns = [status.transport, report?.transport];
    if (!columns.some(Boolean)) return null;
    const counted = ([field, name]) => row(name, ...columns.map((each) => count(each?.[field])));
    const rows = [
      row("Bit rate", ...columns.map((each) => rate(each?.bitrate_bps))),
      counted(["lost_packets", "Packets lost, at least"]),
      Object.entries(CHECKS).map(counted),
      Object.entries(RTP)
        .filter(([field]) => columns.some((each) => each?.[field]))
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
      events: ["transport_errors"],
    },
  ],
};

function count(value) {
  if (value === undefined) return MISSING;
  return element(value ? "b.transport-errors" : "span.detail", {}, value.toLocaleString("en"));
}
