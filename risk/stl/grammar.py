"""The formula grammar: RTAMT's operators and precedence, loosest first.

Terms and formulas share one grammar, so that a bracket needs no look-ahead. The parser checks the types.
"""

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
?comparison: sum | sum RELATION sum      -> comparison
?sum: product | product ((PLUS | MINUS) product)+ -> sum
?product: signed | signed (TIMES signed)+ -> product
?signed: atom | (PLUS | MINUS) signed    -> signed
?atom: NUMBER                            -> number
    | NAME                               -> name
    | NAME "(" xor ("," xor)* ")"        -> call
    | "(" xor ")"
    | OPEN xor ("," xor)* "]"            -> vector
    | "(" xor ("," xor)+ ")"             -> tuple_

XOR.2: /xor\b/
IFF.3: /iff\b|<->/
IMPLIES.2: /implies\b|->/
OR.2: /or\b|\|\|?/
AND.2: /and\b|&&?/
SINCE.2: /(since|S)\b/
UNLESS.2: /(unless|W)\b/
UNTIL.2: /(until|U)\b/
NOT.2: /not\b|!(?!=)/
WINDOW.2: /(always|eventually|historically|once|G|F|H|O)\b/
STEP.2: /(s_next|s_prev|next|prev|sX|sY|X|Y)\b/
INTERVAL.4: /\[[^\[\]()]*[\])]|\([^\[\](),:]*[,:][^\[\]()]*[\])]/
RELATION: /<=|>=|!==|!=|==|<|>/
PLUS: "+"
MINUS: "-"
TIMES: "*" | "/"
OPEN: "["
NUMBER: /(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?/
NAME: /[^\W\d][\w.]*/
%ignore /\s+/
"""


@cache
def grammar() -> Lark:
    return Lark(_GRAMMAR, parser="lalr", maybe_placeholders=True)
