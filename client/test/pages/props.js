// Turns props that JSON can carry into a hook's options.
import { acrossTabs } from "tidegate/tabs";

export const optionsFrom = ({ user, token, tokenByFunction, ...options }) => ({
  ...options,
  shared: user === undefined ? undefined : acrossTabs(user),
  token: tokenByFunction ? () => token : token,
});
