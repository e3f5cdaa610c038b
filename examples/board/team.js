// What the app and the page both know.

/** @typedef {{ id: string, text: string, column: number, version: number }} Card */
/** @typedef {{ text: string, project: string }} Notification */

export const USERS = new Map(Object.entries({ ann: "Ann", bo: "Bo" }));
export const PROJECTS = new Map(Object.entries({ website: "Website", mobile: "Mobile app" }));
export const COLUMNS = ["To do", "Doing", "Done"];
