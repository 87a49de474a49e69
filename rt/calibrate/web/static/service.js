// Requests to the run. The token arrives in the address's fragment and is kept for this tab only.

const PATIENCE_MS = 3000;

function takeToken() {
  const given = new URLSearchParams(location.hash.slice(1)).get("token");
  if (given) {
    sessionStorage.setItem("token", given);
    history.replaceState(null, "", location.pathname);
  }
  return sessionStorage.getItem("token");
}

const token = takeToken();
export const hasToken = Boolean(token);
addEventListener("hashchange", () => location.reload());

export class Refusal extends Error {}

async function request(route, options = {}) {
  const response = await fetch(`/api/${route}`, { signal: AbortSignal.timeout(PATIENCE_MS), ...options });
  const answer = await response.json();
  if (!response.ok) throw new Refusal(answer.error);
  return answer;
}

export const read = (route) => request(route);

export const write = (route, body = {}) =>
  request(route, {
    method: "POST",
    headers: { Authorization: `Bearer ${token}`, "Content-Type": "application/json" },
    body: JSON.stringify(body),
  });
