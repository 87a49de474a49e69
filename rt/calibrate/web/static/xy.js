// One signal against another, over the time that the other plots show.

import { drawPairs } from "./chart.js";
import { byId, make, press, setText, toNumber } from "./dom.js";
import { read } from "./service.js";

const REFRESH_MS = 400;

export class XyPlot {
  // `plotted()` gives the names in the time plots, from which the first choice is made.
  constructor(signals, view, plotted) {
    Object.assign(this, { signals, view, pairs: [], asked: "", due: 0, choices: [byId("xy-x"), byId("xy-y")] });
    for (const choice of this.choices) {
      for (const { name, shown } of signals.values()) choice.append(make("option", { value: name }, shown.unit ? `${name} (${shown.unit})` : name));
      choice.value = "";
      choice.onchange = () => {
        Object.assign(this, { pairs: [], due: 0 });
        this.draw();
      };
    }
    byId("xy").onclick = () => {
      const names = [...plotted(), ...signals.keys()];
      this.choices.forEach((choice, at) => (choice.value ||= names[at] ?? names[0]));
      byId("xy-pane").hidden = !byId("xy-pane").hidden;
      press(byId("xy"), !byId("xy-pane").hidden);
      byId("xy-pane").scrollIntoView({ block: "nearest" });
    };
    new ResizeObserver(() => this.draw()).observe(byId("xy-canvas"));
  }

  async update() {
    const [x, y] = this.choices.map((choice) => choice.value);
    const query = `${new URLSearchParams({ x, y, after: Math.round(this.view.start * 1e9), until: Math.round(this.view.end * 1e9) })}`;
    if (byId("xy-pane").hidden || query === this.asked || performance.now() < this.due) return;
    const answer = await read(`pairs?${query}`);
    if (x !== this.choices[0].value || y !== this.choices[1].value) return;
    Object.assign(this, { asked: query, due: performance.now() + REFRESH_MS });
    const shown = (name, value) => toNumber(value) * this.signals.get(name).shown.scale + this.signals.get(name).shown.offset;
    this.pairs = answer.x.map((value, at) => [shown(x, value), shown(y, answer.y[at])]).filter(([one, other]) => Number.isFinite(one + other));
    this.draw();
  }

  draw() {
    if (byId("xy-pane").hidden) return;
    setText(byId("xy-count"), `${this.pairs.length} points`);
    drawPairs(byId("xy-canvas"), this.pairs);
  }
}
