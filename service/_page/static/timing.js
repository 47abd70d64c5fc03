export const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

/** Runs `job` one at a time. Calls that come meanwhile cause one more run, not a queue. */
export function coalesced(job) {
  let running = false;
  let again = false;
  return async () => {
    again = true;
    if (running) return;
    running = true;
    try {
      while (again) {
        again = false;
        await job();
      }
    } finally {
      running = false;
    }
  };
}

export function debounced(job, ms) {
  let timer;
  return () => {
    clearTimeout(timer);
    timer = setTimeout(job, ms);
  };
}
