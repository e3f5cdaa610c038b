// The app's routes. It keeps the cards in memory, and publishes each change. It has no route for typing or presence.
import { randomUUID } from "node:crypto";
import { setTimeout as delay } from "node:timers/promises";
// In your own app, this is "tidegate/server".
import { channel, signToken } from "../../client/dist/server.js";
import { COLUMNS, PROJECTS, USERS } from "./team.js";

/** @import { Card } from "./team.js" */
/** @typedef {{ user: string, project: string, cards: Card[], body: Record<string, unknown> }} Call */

export const { GATEWAY_PORT = "8080" } = process.env;
export const CHANNELS = `http://127.0.0.1:${GATEWAY_PORT}/channels/team`;
const [PUBLISH_TOKEN, JWT_KEY] = ["change-me", "change-me-to-32-or-more-random-bytes"];
const [MAX_CARDS, MAX_TEXT] = [100, 200];

const inbox = channel(`${CHANNELS}/inbox`, { token: PUBLISH_TOKEN });
const projects = channel(`${CHANNELS}/projects`, { token: PUBLISH_TOKEN });
const assistant = channel(`${CHANNELS}/assistant`, { token: PUBLISH_TOKEN });

export const boards = new Map([...PROJECTS.keys()].map((project) => [project, /** @type {Card[]} */ ([])]));
const answering = new Set();
let version = 0;

/** @type {(status: number, message: string) => never} */
export const refuse = (status, message) => {
  throw Object.assign(new Error(message), { refusal: status });
};

/** @param {unknown} text */
const parseText = (text) =>
  (typeof text === "string" && text.length <= MAX_TEXT && text.trim()) ||
  refuse(400, `Write 1 to ${MAX_TEXT} characters`);

/** Publishes the whole card, which is safe to apply twice, and notifies the other users.
 * @type {(call: Call, card: Card, news: string) => Promise<Card>} */
async function announce({ user, project }, card, news) {
  await projects.publish(`cards.${project}`, card);
  const data = { text: `${USERS.get(user)} ${news}`, project };
  const others = [...USERS.keys()].filter((other) => other !== user);
  await inbox.publishBatch(others.map((other) => ({ topic: `user.${other}`, data })));
  return card;
}

/** Stands in for a model: whatever the question, it counts the cards, word by word.
 * @param {Call} call */
async function* cannedAnswer({ project, cards }) {
  const counts = COLUMNS.map((name, index) => `${cards.filter(({ column }) => column === index).length} in ${name}`);
  const answer = `I am a script, so I can only count cards. ${PROJECTS.get(project)} has ${counts.join(", ")}.`;
  for (const word of answer.split(/(?<= )/)) yield await delay(80, word);
}

/** @type {Record<string, (call: Call) => unknown>} */
export const routes = {
  "GET /api/token": ({ user }) => signToken({ key: JWT_KEY, subject: user }),
  "GET /api/cards": ({ cards }) => cards,
  "POST /api/cards"(call) {
    if (call.cards.length >= MAX_CARDS) refuse(409, `A project holds at most ${MAX_CARDS} cards`);
    const card = { id: randomUUID(), text: parseText(call.body.text), column: 0, version: ++version };
    call.cards.push(card);
    return announce(call, card, `added “${card.text}”`);
  },
  "POST /api/moves"(call) {
    const card = call.cards.find(({ id }) => id === call.body.id) ?? refuse(404, "There is no such card");
    const column = COLUMNS.findIndex((_, index) => index === call.body.column);
    if (column < 0) refuse(400, "There is no such column");
    Object.assign(card, { column, version: ++version });
    return announce(call, card, `moved “${card.text}” to ${COLUMNS[column]}`);
  },
  "POST /api/questions"(call) {
    parseText(call.body.text);
    if (answering.has(call.user)) refuse(409, "The assistant is still answering you");
    answering.add(call.user);
    const id = randomUUID();
    const run = assistant.writeRun(`answers.${call.user}`, id, cannedAnswer(call));
    run.catch(console.error).finally(() => answering.delete(call.user));
    return id;
  },
};
