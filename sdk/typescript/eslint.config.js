import js from "@eslint/js";
import typescript from "typescript-eslint";

export default [
  js.configs.recommended,
  ...typescript.configs.recommendedTypeChecked,
  { languageOptions: { parserOptions: { project: ["tsconfig.json", "tests/tsconfig.json"] } } },
  {
    files: ["tests/*"],
    // Node's runner waits for each test, and a handler may be async without waiting.
    rules: { "@typescript-eslint/no-floating-promises": "off", "@typescript-eslint/require-await": "off" },
  },
];
