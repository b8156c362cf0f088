"""The formula grammar: RTAMT's operators and precedence, loosest first, with other tools' spellings.

Terms and formulas share one grammar, so that a bracket needs no look-ahead. The parser checks the types.

The lexer tries only the terminals that can come next. Arithmetic is a template, so that between bars it has states of
its own, in which `|` can only close the bars, while elsewhere a `|` after a value can only be `or`.
"""

# ruff: noqa: RUF001

from functools import cache

from lark import Lark

_GRAMMAR = r"""
?start: xor
?xor: iff | xor XOR iff                 -> connective
?iff: implies | iff IFF implies         -> connective
?implies: any | any (IMPLIES any)+      -> connective
?any: all | all (OR all)+               -> connective
?all: since | since (AND since)+        -> connective
?since: unless | since SINCE [INTERVAL] unless   -> until
?unless: until_ | unless UNLESS [INTERVAL] until_ -> until
?until_: unary | until_ UNTIL [INTERVAL] unary   -> until
?unary: comparison
    | NOT unary                          -> negation
    | WINDOW [INTERVAL] unary            -> window
    | STEP unary                         -> step
?comparison: sum{RELATION}
    | sum{RELATION} RELATION sum{RELATION}             -> comparison
    | sum{RELATION} RELATION sum{RELATION} (RELATION sum{RELATION})+ -> chain
?sum{end}: product{end} | product{end} ((PLUS | MINUS) product{end})+ -> sum
?product{end}: signed{end} | signed{end} (TIMES signed{end})+ -> product
?signed{end}: atom{end} | (PLUS | MINUS) signed{end} -> signed
?atom{end}: NUMBER                       -> number
    | NAME                               -> name
    | NAME INDEX                         -> indexed
    | NAME "(" xor ("," xor)* ")"        -> call
    | BAR sum{BAR} BAR                   -> magnitude
    | "(" xor ")"                        -> group
    | OPEN xor ("," xor)* "]"            -> vector
    | "(" xor ("," xor)+ ")"             -> tuple_

XOR.2: /xor\b/
IFF.3: /iff\b|<->|<=>|[↔⇔⟺]/
IMPLIES.2: /implies\b|->|=>|[→⇒⟹]/
OR.2: /or\b|\|\|?|\\\/|∨/
AND.2: /and\b|&&?|\/\\|∧/
SINCE.2: /(since|S)/ WORD_END
UNLESS.2: /(unless|W)/ WORD_END
UNTIL.2: /(until|U)/ WORD_END
NOT.2: /not\b|[!~](?!=)|¬/
WINDOW.2: /(always|eventually|historically|once|G|F|H|O)/ WORD_END
    | /(alw|ev)/ BEFORE_OPERAND
    | /(\[\]|<>|[□◻☐◇◊♢⋄])/ SUBSCRIPT?
STEP.2: /(s_next|s_prev|next|prev|sX|sY|X|Y)\b/
INTERVAL.4: ENDS | /\{\s*/ ENDS /\s*\}/ | /(?<=\w)\[\]/
RELATION: /<=|>=|!==|!=|~=|==|<|>|[≤≥≠⩽⩾]/
PLUS: "+"
MINUS: "-"
TIMES: "*" | "/"
OPEN: "["
BAR: "|"
INDEX: /\[[^\[\]]*\]/
NUMBER: /(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?|∞/
NAME: /[^\W\d][\w.]*/

ENDS: /\[(?!\])[^\[\]()]*[\])]/ | /\([^\[\](),:]*[,:][^\[\]()]*[\])]/
SUBSCRIPT: /_(?=\s*[\[({])(?![\[(]\s*t\s*[\])])/
WORD_END: SUBSCRIPT | /\b/
// alw and ev are operators only where a signal of that name could not stand.
BEFORE_OPERAND: SUBSCRIPT
    | /(?=\s*(\(|\[(?!\s*t\b[^,:\]]*\])|[!~](?!=)|¬|\|(?!\|)[^|<>=]+\|))/
    | /(?=\s+(?!(and|or|xor|iff|implies|until|unless|since|U|W|S)_?\b)\w)/
%ignore /\s+/
"""

RELATIONS = {"!==": "!=", "~=": "!=", "≠": "!=", "≤": "<=", "⩽": "<=", "≥": ">=", "⩾": ">="}
"""Maps other spellings of a relation to the plain one."""
ALWAYS = ("G", "always", "alw", "[]", "□", "◻", "☐", "H", "historically")
PAST = ("H", "historically", "O", "once")
SIGNS = str.maketrans("−×", "-*")
"""Translates typeset minus and times signs. One character becomes one, so that errors point at the right column."""


@cache
def grammar() -> Lark:
    return Lark(_GRAMMAR, parser="lalr", maybe_placeholders=True)
