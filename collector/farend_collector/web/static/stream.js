// The live wall, from server-sent events. Read with fetch, as EventSource cannot send a token.

import { isUnauthorised, request } from "./api.js";

const QUIET_LIMIT_MS = 6000;
const RETRY_MS = 2000;

/** Call `onWall` with each wall and `onLost` at each failure, until access is refused. */
export async function followWall({ onWall, onLost }) {
  for (;;) {
    try {
      await readWalls(onWall);
    } catch (error) {
      if (isUnauthorised(error)) return error;
      onLost();
    }
    await new Promise((resume) => setTimeout(resume, RETRY_MS));
  }
}

async function readWalls(onWall) {
  // A broken network path closes nothing, so silence has to count as failure too.
  const connection = new AbortController();
  const abortIfQuiet = () => setTimeout(() => connection.abort(), QUIET_LIMIT_MS);
  let watchdog = abortIfQuiet();
  try {
    const response = await request("v1/stream", { signal: connection.signal });
    const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
    let unread = "";
    for (let chunk = await reader.read(); !chunk.done; chunk = await reader.read()) {
      clearTimeout(watchdog);
      watchdog = abortIfQuiet();
      const events = (unread + chunk.value).split("\n\n");
      unread = events.pop();
      const newest = events.findLast((event) => event.startsWith("event: wall\n"));
      if (newest) queueMicrotask(() => onWall(JSON.parse(newest.slice(newest.indexOf("{")))));
      // A browser opens only six connections to a host, so a hidden tab must not hold one.
      if (newest && document.hidden) return reader.cancel();
    }
    throw new Error("the collector ended the stream");
  } finally {
    clearTimeout(watchdog);
  }
}
