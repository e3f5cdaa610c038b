// A page that subscribes when its test calls `follow`.
import { subscribe } from "tidegate";
import { subscribeWithPresence } from "tidegate/presence";
import { oneConnection } from "tidegate/shared";
import { acrossTabs } from "tidegate/tabs";
import { channel, recorders, recordState } from "./record.js";

window.follow = ({ url = channel, user, one, presence, ...options }) => {
  const shared = one ? oneConnection(one) : user === undefined ? undefined : acrossTabs(user);
  window.subscription = (presence ? subscribeWithPresence : subscribe)(url, { ...recorders, shared, ...options });
  window.subscription.subscribe(recordState);
  recordState(window.subscription.getState());
};
