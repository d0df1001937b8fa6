import { STATUS_CODES } from 'node:http';
import type { InferEntity } from '@mikro-orm/postgresql';
import type { Article } from '../shared/model.ts';

const escape = (text: string) => text.replace(/[&<>"']/g, (mark) => `&#${mark.charCodeAt(0)};`);

function layout(user: string, heading: string, markup: string): string {
  return `<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>${heading} · Leasehold example</title>
<link rel="stylesheet" href="/style.css">
<header>
  <h1>Leasehold <span>articles</span></h1>
  <form action="/"><label>Read as <input name="as" value="${escape(user)}"></label> <button>Load</button></form>
</header>
<main class="narrow">
  <section><h2>${heading}</h2>${markup}</section>
  <p class="hint">The name in the address is believed with no password. That is only for this example.</p>
</main>`;
}

export function articlesPage(
  user: string,
  articles: InferEntity<typeof Article>[],
  mayPublish: boolean,
): string {
  const items = articles.map(({ id, title, published }) => {
    const action = published ? 'withdraw' : 'publish';
    const form = `<form method="post" action="/articles/${id}/${action}?as=${escape(encodeURIComponent(user))}">
      <button aria-label="${action} ${escape(title)}">${action}</button></form>`;
    return `<li><span>${escape(title)} ${published ? '' : '<span class="tag">draft</span>'}</span>${mayPublish ? form : ''}</li>`;
  });
  return layout(user, 'Articles', `<ul class="rows">${items.join('')}</ul>`);
}

export function errorPage(user: string, status: number): string {
  const advice: Record<number, string> = {
    401: 'Type a name above, such as bob.',
    403: `${escape(user)} may not do this. The admin page explains why.`,
    503: 'Postgres is out of reach, so nobody can be let in.',
  };
  return layout(
    user,
    `${status} ${STATUS_CODES[status]}`,
    `<p>${advice[status] ?? 'The request failed.'}</p>`,
  );
}
