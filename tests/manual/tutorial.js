// The tutorial's first three steps, which both the laptop's test and the cluster's begin with.
import assert from "node:assert/strict";
import { newProfile } from "../../client/test/rig/browser.js";
import { becomes } from "../../client/test/rig/process.js";
import { Blocks, terminal } from "./reader.js";

export const TUTORIAL = "docs/tutorial.md";
export const CLUSTER_STEP = "## 5. ";
export const NOTIFICATION = "Your order has shipped";

export class Laptop {
  blocks = new Blocks(TUTORIAL, "# ", CLUSTER_STEP);

  constructor(t) {
    this.t = t;
  }

  async startChannel() {
    this.channel = terminal(this.t, this.blocks.take("make run"));
    await this.channel.prints("http://127.0.0.1:8080/channels/shop/notifications");
  }

  /** `script` is the backend's file. */
  async startBackend(script) {
    this.backend = terminal(this.t, this.blocks.take(script));
    await this.backend.prints("Running on http://127.0.0.1:3000");
  }

  async openTab(user) {
    const page = await (this.profile ??= await newProfile(this.t)).newPage();
    await page.goto(`http://127.0.0.1:3000/?${new URLSearchParams({ user })}`);
    const shown = () => page.evaluate(() => [...document.querySelectorAll("li")].map((item) => item.textContent));
    return { page, shows: (...texts) => becomes(shown, texts) };
  }

  /** As the first event of its channel. */
  async notifyAnn() {
    const said = await terminal(this.t, this.blocks.take(NOTIFICATION)).succeeds();
    assert(said.includes(this.blocks.take("sequence", "json").trim()), said);
  }
}
