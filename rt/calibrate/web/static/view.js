// The stretch of time that all plots show, and the gestures that move it.

import { MARGIN } from "./chart.js";
import { byId, press } from "./dom.js";

const SHORTEST_SPAN = 0.002;
const FIRST_SPAN = 15;

export class View {
  // `moved()` is called whenever the user has changed it.
  constructor(moved) {
    Object.assign(this, { moved, now: 0, end: 0, span: FIRST_SPAN, following: true, whole: false, pointer: null });
    for (const button of byId("spans").children) button.onclick = () => this.follow(button.dataset.span);
    byId("pause").onclick = () => this.set(this.following ? this.end : this.now, this.span, !this.following);
    byId("zoom-in").onclick = () => this.zoom(0.5);
    byId("zoom-out").onclick = () => this.zoom(2);
    this.showButtons();
  }

  get start() {
    return this.end - this.span;
  }

  get cursor() {
    return this.pointer === null ? null : this.start + this.pointer * this.span;
  }

  advance(now) {
    this.now = now;
    if (this.following) this.end = now;
    if (this.whole) this.span = Math.max(now, 1);
  }

  follow(span) {
    this.set(this.now, span === "all" ? Math.max(this.now, 1) : Number(span), true, span === "all");
  }

  centre(time) {
    const span = Math.min(this.span, 60);
    this.set(time + span / 2, span, false);
  }

  set(end, span, following, whole = false) {
    this.span = span;
    this.end = Math.min(Math.max(end, span), this.now);
    Object.assign(this, { following, whole });
    this.showButtons();
    this.moved();
  }

  // The moment at `share` of the width stays where it is. Near the right edge, a live view stays live.
  zoom(factor, share = this.following ? 1 : 0.5) {
    const span = Math.min(Math.max(this.span * factor, SHORTEST_SPAN), Math.max(this.now, 60));
    const end = this.end + (1 - share) * (span - this.span);
    const following = this.following && (share > 0.9 || end >= this.now);
    this.set(following ? this.now : end, span, following);
  }

  pan(share) {
    const end = this.end + share * this.span;
    this.set(end, this.span, end >= this.now);
  }

  showButtons() {
    const chosen = !this.following ? null : this.whole ? "all" : String(this.span);
    for (const button of byId("spans").children) press(button, button.dataset.span === chosen);
    press(byId("pause"), !this.following);
    byId("pause").textContent = this.following ? "Pause" : "Go live";
  }

  // Dragging pans; the wheel and two fingers zoom. The keys do both.
  listen(canvas, pointed) {
    const width = () => canvas.clientWidth - MARGIN.left - MARGIN.right;
    const shareAt = (x) => Math.min(Math.max((x - canvas.getBoundingClientRect().x - MARGIN.left) / width(), 0), 1);
    const down = new Map();
    canvas.tabIndex = 0;
    canvas.onpointerdown = (event) => {
      down.set(event.pointerId, event.clientX);
      canvas.setPointerCapture(event.pointerId);
    };
    canvas.onpointerup = canvas.onpointercancel = (event) => down.delete(event.pointerId);
    canvas.onpointerleave = () => pointed((this.pointer = null));
    canvas.onpointermove = ({ pointerId, clientX: x }) => {
      const before = down.get(pointerId) ?? x;
      const other = [...down].find(([id]) => id !== pointerId)?.[1];
      this.pointer = shareAt(x);
      if (before === x) return pointed();
      down.set(pointerId, x);
      if (other === undefined) this.pan((before - x) / width());
      else this.zoom(Math.max(Math.abs(before - other), 20) / Math.max(Math.abs(x - other), 20), shareAt(other));
    };
    canvas.onwheel = (event) => {
      event.preventDefault();
      const pixels = event.deltaMode ? 30 : 1;
      if (Math.abs(event.deltaX) > Math.abs(event.deltaY)) this.pan((event.deltaX * pixels) / width());
      else this.zoom(2 ** ((event.deltaY * pixels) / 300), shareAt(event.clientX));
    };
    canvas.ondblclick = () => this.follow(FIRST_SPAN);
    canvas.onkeydown = (event) => {
      const act = {
        ArrowLeft: () => this.pan(-0.2),
        ArrowRight: () => this.pan(0.2),
        "+": () => this.zoom(0.5),
        "-": () => this.zoom(2),
        Home: () => this.set(0, this.span, false),
        End: () => this.set(this.now, this.span, true),
      }[event.key];
      if (!act || event.ctrlKey || event.metaKey) return;
      event.preventDefault();
      act();
    };
  }
}
