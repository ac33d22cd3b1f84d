const FILE_LANGUAGES = ['js', 'yaml', 'dockerfile'];

/** What the reader does by hand, by the words that ask for it. */
const ACTIONS = {
  killOwner: /counted the votes for matcha, and click its \*\*Kill\*\*/,
  pressQ: /Press `q` in the first terminal/,
  pressCtrlC: /Press `Ctrl-C` in the first terminal/,
};

/** The page's steps in order: files to save, commands with any output shown, and actions. */
export function stepsOf(markdown) {
  const steps = [];
  const parts = markdown.split(/^```(.*)\n([^]*?)^```$/m);
  for (let at = 0; at < parts.length; at += 3) {
    const [text, language, code] = parts.slice(at, at + 3);
    if (/```|~~~|\n\n {4}/.test(text)) throw new Error(`a block that the test cannot read, in:\n${text}`);
    const prose = text.replace(/\s+/g, ' ').trim();
    for (const [action, words] of Object.entries(ACTIONS)) if (words.test(prose)) steps.push({ action });
    if (code === undefined) break;

    const file = /Save this as `([\w.]+)`:$/.exec(prose)?.[1];
    const last = steps.at(-1);
    if (FILE_LANGUAGES.includes(language) && file) steps.push({ file, contents: code });
    else if (language === 'sh')
      steps.push({ commands: code, keepsRunning: prose.endsWith('leave it running:') });
    else if (language === 'text' && last?.commands && !last.output) last.output = code;
    else throw new Error(`a block that the test does not know:\n${language}\n${code}`);
  }
  return steps;
}
