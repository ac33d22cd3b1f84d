// The promises about the process in which hooks run. This file imports nothing.

const MAX_TURN_MS = 50;

export class HostChecker {
  constructor(fail) {
    this.fail = fail;
  }

  acts({ name, servesCalls }, what) {
    if (!servesCalls) this.fail('one host', `${name} serves no calls, and ${what}`);
  }

  /** `caller` is what a hook finds in the app's own AsyncLocalStorage: a sender, or a request with its `body`. */
  findsCaller({ name }, what, caller, call) {
    if (!caller || caller === call?.caller) return;
    if (call && caller.body && new RegExp(`\\b${call.id}\\b`).test(Buffer.concat(caller.body))) return;
    this.fail('own context', `${name} ${what} in the context of ${caller.name}`);
  }

  turnHasTaken({ name }, spentMs, what) {
    if (spentMs > MAX_TURN_MS)
      this.fail('short turns', `${name} ${what} after ${MAX_TURN_MS} ms of one turn of its event loop`);
  }
}
