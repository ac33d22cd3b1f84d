import { SdkProcess } from './sdk-process.js';

/** Runs beside the app in its container, with the app's definitions. It only asks, and no call is routed to it. */
export class Script extends SdkProcess {
  servesCalls = false;
  isAsking = false;

  constructor(world, pod) {
    super(world, pod);
    this.name = `${pod.label}/script`;
    this.after(0, () => {
      this.startSdk();
      this.isAsking = true;
    });
  }
}
