// This page's own changes, so that they can be taken back and made again. Values are as the run holds them.

export const same = (one, other) => JSON.stringify(one) === JSON.stringify(other);
const STEPS_KEPT = 100;

export class UndoStack {
  // `working()` resolves to the run's working page at this moment.
  constructor(send, working, refuse) {
    Object.assign(this, { send, working, refuse, done: [], undone: [], queue: Promise.resolve() });
  }

  // One at a time, so that each step knows the values from before it.
  inTurn(job) {
    const result = this.queue.then(this.working).then(job);
    return (this.queue = result.catch(() => this.refuse("No answer: the change was not made.")));
  }

  change(route, body) {
    return this.inTurn(async (working) => {
      const answer = await this.send(route, body);
      const names = Object.keys(answer?.changed ?? {});
      if (names.length) {
        const before = Object.fromEntries(names.map((name) => [name, working[name]]));
        this.done = [...this.done.slice(1 - STEPS_KEPT), { before, after: answer.changed }];
        this.undone = [];
      }
      return answer;
    });
  }

  step(backwards) {
    return this.inTurn(async (working) => {
      const [from, to] = backwards ? [this.done, this.undone] : [this.undone, this.done];
      if (!from.length) return;
      const { before, after } = from.at(-1);
      const moved = Object.keys(after).find((name) => !same(working[name], after[name]));
      if (moved) {
        from.pop();
        this.refuse(`Left as it is: ${moved} has been changed from elsewhere since.`);
      } else if (await this.send("set", { values: before })) {
        from.pop();
        to.push({ before: after, after: before });
      }
    });
  }
}
