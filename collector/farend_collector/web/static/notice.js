// The one line under the masthead that says what has gone wrong.

const line = document.getElementById("notice");
let expiry;

export function showNotice(text) {
  clearTimeout(expiry);
  line.textContent = text;
  line.hidden = false;
}

export function hideNotice() {
  line.hidden = true;
}

/** Say for a few seconds that something the operator asked for has failed. */
export function reportFailure(what, error) {
  showNotice(`${what}: ${error.message}`);
  expiry = setTimeout(hideNotice, 8000);
}
