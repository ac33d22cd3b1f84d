import { call } from './http.js';

/** The lock service's API on one pod. Each call resolves to the response's fields, and its `status`. */
export function locksAt(url) {
  const send = async (path, body, options) => {
    const response = await call(url + path, body, options);
    return { status: response.status, ...response.body };
  };
  const as = ({ secret }, options) => ({ headers: { authorization: `Bearer ${secret}` }, ...options });
  const pathOf = (lock) => `/locks/${encodeURIComponent(lock)}`;
  const onLock =
    (verb) =>
    (session, lock, body = {}, options = {}) =>
      send(`${pathOf(lock)}/${verb}`, body, as(session, options));
  // The time left differs from call to call, so it is left out where two responses are compared as state.
  const stateOf = (response) => {
    delete response.expiresInSeconds;
    return response;
  };
  const readWithTimeLeft = (lock, options) => send(pathOf(lock), undefined, options);
  const watchWithTimeLeft = (lock, after, waitSeconds = 50, options = {}) =>
    send(`${pathOf(lock)}/watch?after=${after}&waitSeconds=${waitSeconds}`, undefined, options);
  return {
    open: (ttlSeconds = 3600, options = {}) => send('/sessions', { ttlSeconds }, options),
    heartbeat: (session) => send('/session/heartbeat', '', as(session)),
    close: (session) => send('/session', undefined, as(session, { method: 'DELETE' })),
    acquire: onLock('acquire'),
    cancel: onLock('cancel'),
    renew: onLock('renew'),
    release: onLock('release'),
    read: (...args) => readWithTimeLeft(...args).then(stateOf),
    watch: (...args) => watchWithTimeLeft(...args).then(stateOf),
    readWithTimeLeft,
    watchWithTimeLeft,
  };
}
