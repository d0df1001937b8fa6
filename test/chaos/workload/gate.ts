/** Holds a loader between its query and its return, so that a race is made to order and not left to luck. */
export class Gate {
  held = 0;
  #opened: PromiseWithResolvers<void> | undefined;

  close(): void {
    this.#opened = Promise.withResolvers();
  }

  open(): void {
    this.#opened?.resolve();
    this.#opened = undefined;
    this.held = 0;
  }

  async pass(): Promise<void> {
    if (!this.#opened) return;
    this.held++;
    await this.#opened.promise;
  }
}
