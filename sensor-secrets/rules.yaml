# The rules of the secret scan. Of a line's matches, that of the first rule is reported.
#
# name     What the result calls the secret.
# pattern  An expression. The secret is the first of its groups that takes part in the match.
# words    The pattern is tried only on text that has one of these, in upper or lower case.
# file     The pattern is tried only on files whose path matches this. Variables have the path
#          $EnvVariables.
# value    What the secret has to look like, beside not being a placeholder: `token` (the default)
#          is whatever the pattern matches, `random` is not made of words, `password` mixes kinds of characters,
#          and `any` is anything but a reference. `random` and `password` are tried on short texts only.
# unless   An expression. It is no secret if this matches the name in front of it.
# example  A test expands <m8> to 8 letters and digits, <h8> to hex digits, <u8> to capitals and
#          digits, and <d8> to digits. A path comes before ` | `.

# Private keys
- name: Private.Key
  words: [private key]
  pattern: '-----BEGIN [A-Z0-9 ]*PRIVATE KEY(?: BLOCK)?-----(?:\s|\\[rn]|[A-Za-z-]+: [^\n]*)*([A-Za-z0-9+/]{40,})'
  example: "-----BEGIN RSA PRIVATE KEY-----\n<m64>"
- name: Private.Key
  words: [putty-user]
  pattern: '(?s)PuTTY-User-Key-File-\d.*?Private-Lines: \d+\s+([A-Za-z0-9+/]{20,})'
  example: "PuTTY-User-Key-File-3: x\nPrivate-Lines: 1\n<m40>"
- {name: Private.Key, words: [age-secret-key], pattern: '\b(AGE-SECRET-KEY-1[0-9A-Z]{58})', example: AGE-SECRET-KEY-1<u58>}
- {name: XML.Signature.Private.Key, words: [<rsakeyvalue>], pattern: '(?s)<RSAKeyValue>.*?<D>([A-Za-z0-9+/=]{20,})</D>', example: <RSAKeyValue><D><m40></D>}

# Clouds and hosting
- {name: AWS.Manager.ID, words: [akia, asia, agpa, aida, aroa], pattern: '\b((?:AKIA|ASIA|AGPA|AIDA|AROA)[A-Z0-9]{16})\b', example: AKIA<u16>}
- {name: AWS.MWS.Key, words: [amzn.mws.], pattern: '(amzn\.mws\.[0-9a-f]{8}-[0-9a-f-]{27})', example: amzn.mws.<h8>-<h27>}
- {name: AWS.Bedrock.Key, words: [absk], pattern: '\b(ABSK[A-Za-z0-9+/]{100,})', example: ABSK<m110>}
- {name: Azure.Storage.Key, words: [accountkey=, sharedaccesskey=], pattern: '(?i)(?:Account|SharedAccess)Key=([A-Za-z0-9+/]{40,}=*)', example: 'AccountName=a;AccountKey=<m86>==;'}
- {name: Azure.SAS.Token, words: ['&sig='], pattern: '[?&]sv=\d{4}-[^\s"'']*&sig=([A-Za-z0-9%+/]{40,})', example: '?sv=2024-11-04&sp=r&sig=<m44>'}
- {name: Azure.Client.Secret, words: [q~], pattern: '(?:^|[^\w~.-])([\w~.-]{3}\dQ~[\w~.-]{31,34})', example: <m3>8Q~<m34>}
- {name: Google.API.Key, words: [aiza], pattern: '\b(AIza[\w-]{35})', example: AIza<m35>}
- {name: Google.OAuth.Secret, words: [gocspx-, ya29.], pattern: '\b(GOCSPX-[\w-]{28}|ya29\.[\w.-]{50,})', example: GOCSPX-<m28>}
- {name: Alibaba.Key.ID, words: [ltai], pattern: '\b(LTAI[A-Za-z0-9]{16,20})\b', example: LTAI<m20>}
- {name: DigitalOcean.Token, words: [_v1_], pattern: '\b(do[opr]_v1_[0-9a-f]{64})', example: dop_v1_<h64>}
- {name: Fly.Token, words: [fo1_, fm2_], pattern: '\b(fo1_[\w-]{43}|fm2_[A-Za-z0-9+/]{100,})', example: fm2_<m120>}
- {name: Heroku.API.Key, words: [hrku-], pattern: '\b(HRKU-[\w-]{36,})', example: HRKU-<m60>}
- {name: Netlify.Token, words: [nfp_], pattern: '\b(nfp_[A-Za-z0-9]{36})', example: nfp_<m36>}
- {name: OpenShift.Token, words: [sha256~], pattern: '\b(sha256~[\w-]{43})', example: sha256~<m43>}
- {name: Tailscale.Key, words: [tskey-], pattern: '\b(tskey-[a-z]+-[A-Za-z0-9]+-[A-Za-z0-9]{20,})', example: tskey-auth-<m12>-<m32>}
- {name: K3s.Token, words: ['::server:', '::node:'], pattern: '\bK10[0-9a-f]{64}::(?:server|node):(\S{12,})', example: 'K10<h64>::server:<h32>'}

# Stores of secrets, and infrastructure
- {name: Vault.Token, words: [hvs., hvb., hvr.], pattern: '\b(hv[sbr]\.[\w-]{24,})', example: hvs.<m24>}
- {name: Terraform.Token, words: [.atlasv1.], pattern: '\b([A-Za-z0-9]{14}\.atlasv1\.[\w=-]{60,})', example: <m14>.atlasv1.<m67>}
- {name: 1Password.Token, words: [ops_eyj], pattern: '\b(ops_eyJ[\w+/-]{100,})', example: ops_eyJ<m200>}
- {name: Doppler.Token, words: [dp.pt., dp.st., dp.sa., dp.ct.], pattern: '\b(dp\.(?:pt|st|sa|ct)\.(?:[\w-]+\.)?[A-Za-z0-9]{40,})', example: dp.st.prd.<m43>}
- {name: Pulumi.Token, words: [pul-], pattern: '\b(pul-[0-9a-f]{40})\b', example: pul-<h40>}
- {name: Databricks.Token, words: [dapi], pattern: '\b(dapi[0-9a-f]{32})\b', example: dapi<h32>}
- {name: PlanetScale.Token, words: [pscale_], pattern: '\b(pscale_(?:tkn|pw|oauth)_[\w.=-]{32,})', example: pscale_pw_<m43>}
- {name: Supabase.Key, words: [sbp_, sb_secret_], pattern: '\b(sbp_[0-9a-f]{40}|sb_secret_[\w-]{30,})', example: sbp_<h40>}

# Source hosts, builds and package registries
- {name: Github.Secret, words: [ghp_, gho_, ghu_, ghs_, ghr_, github_pat_], pattern: '\b(gh[pousr]_[0-9A-Za-z]{36,}|github_pat_\w{60,})', example: token=ghp_<m36>}
- name: GitLab.Token
  words: [glpat-, gldt-, glrt-, glcbt-, glptt-, glft-, glimt-, glagent-, gloas-, glsoat-, glffct-, gr1348941]
  pattern: '\b((?:gl(?:pat|dt|rt|cbt|ptt|ft|imt|agent|oas|soat|ffct)-|GR1348941)[\w-]{20,})'
  example: glpat-<m20>
- {name: Atlassian.Token, words: [atatt3, atctt3], pattern: '\b(AT[AC]TT3[\w=-]{100,})', example: ATATT3<m186>}
- {name: Docker.Token, words: [dckr_], pattern: '\b(dckr_[po]at_[\w-]{27,})', example: dckr_pat_<m27>}
- {name: NPM.Token, words: [npm_], pattern: '\b(npm_[A-Za-z0-9]{36})\b', example: npm_<m36>}
- {name: PyPI.Token, words: [pypi-ag], pattern: '\b(pypi-Ag[\w-]{60,})', example: pypi-Ag<m150>}
- {name: RubyGems.Token, words: [rubygems_], pattern: '\b(rubygems_[0-9a-f]{48})', example: rubygems_<h48>}
- {name: Clojars.Token, words: [clojars_], pattern: '\b(CLOJARS_[0-9a-z]{60})', example: CLOJARS_<h60>}
- {name: Artifactory.Token, words: [akcp, cmvmd], pattern: '\b(AKCp[A-Za-z0-9]{69}|cmVmd[A-Za-z0-9]{59})\b', example: AKCp<m69>}
- {name: CircleCI.Token, words: [ccipat_, cciprj_], pattern: '\b(CCI(?:PAT|PRJ)_\w{50,})', example: CCIPAT_<m22>_<h40>}
- {name: Sonar.Token, words: [squ_, sqp_, sqa_], pattern: '\b(sq[upa]_[0-9a-f]{40})\b', example: squ_<h40>}
- {name: Sourcegraph.Token, words: [sgp_], pattern: '\b(sgp_(?:\w+_)?[0-9a-fA-F]{40})\b', example: sgp_<h40>}
- {name: Postman.Key, words: [pmak-], pattern: '\b(PMAK-[0-9a-f]{24}-[0-9a-f]{34})', example: PMAK-<h24>-<h34>}

# Models
- {name: HuggingFace.Token, words: [hf_, api_org_], pattern: '\b((?:hf|api_org)_[A-Za-z0-9]{34,40})\b', example: hf_<m34>}
- {name: Anthropic.Key, words: [sk-ant-], pattern: '\b(sk-ant-[a-z]+\d\d-[\w-]{80,})', example: sk-ant-api03-<m95>}
- {name: OpenAI.Key, words: [t3blbkfj], pattern: '\b(sk-[\w-]{20,}T3BlbkFJ[\w-]{20,})', example: sk-proj-<m74>T3BlbkFJ<m74>}
- {name: Perplexity.Key, words: [pplx-], pattern: '\b(pplx-[A-Za-z0-9]{48})', example: pplx-<m48>}
- {name: Groq.Key, words: [gsk_], pattern: '\b(gsk_[A-Za-z0-9]{52})\b', example: gsk_<m52>}

# Monitoring
- {name: Grafana.Token, words: [glsa_, glc_, eyjrijoi], pattern: '\b(glsa_[A-Za-z0-9]{32}_[0-9a-fA-F]{8}|(?:glc_|eyJrIjoi)[A-Za-z0-9+/]{40,})', example: glsa_<m32>_<h8>}
- {name: NewRelic.Key, words: [nrak-, nrii-], pattern: '\b(NR(?:AK|II)-[\w-]{27,})', example: NRAK-<u27>}
- {name: Sentry.Token, words: [sntrys_, sntryu_], pattern: '\b(sntry[su]_[\w+/=]{60,})', example: sntryu_<h64>}
- {name: Dynatrace.Token, words: [dt0c01., dt0s], pattern: '\b(dt0[cs]\d\d\.[A-Za-z0-9]{8,24}\.[A-Za-z0-9]{64})', example: dt0c01.<u24>.<u64>}

# Payments and shops
- {name: Stripe.Access.Key, words: [k_live_, whsec_], pattern: '\b((?:[sr]k_live|whsec)_[0-9A-Za-z]{20,})', example: sk_live_<m24>}
- {name: Square.Token, words: [sq0atp-, sq0csp-], pattern: '\b(sq0(?:atp|csp)-[\w-]{22,})', example: sq0atp-<m22>}
- {name: Shopify.Token, words: [shpat_, shpca_, shppa_, shpss_], pattern: '\b(shp(?:at|ca|pa|ss)_[0-9a-fA-F]{32})', example: shpat_<h32>}

# Messages and work
- {name: Slack.Token, words: [xox, xapp-], pattern: '\b((?:xox[abeoprs]|xapp)-\d+-[0-9A-Za-z-]{16,})', example: xoxb-<d12>-<m24>}
- {name: Slack.Webhook, words: [hooks.slack.com], pattern: 'hooks\.slack\.com/(?:services|workflows|triggers)/(?:\w+/){2,3}(\w{20,})', example: hooks.slack.com/services/T1/B2/<m24>}
- {name: Discord.Webhook, words: [/api/webhooks/], pattern: 'discord(?:app)?\.com/api/webhooks/\d+/([\w-]{60,})', example: discord.com/api/webhooks/<d18>/<m68>}
- {name: Teams.Webhook, words: [/incomingwebhook/], pattern: '\.office\.com/\S+/IncomingWebhook/(\w{32})', example: a.webhook.office.com/webhookb2/b/IncomingWebhook/<h32>}
- {name: Telegram.Token, words: [':aa'], pattern: '\b\d{8,12}:(AA[\w-]{33})\b', example: '<d10>:AA<m33>'}
- {name: Facebook.Access.Token, words: [eaa], pattern: '\b(EAACEdEose0cBA[0-9A-Za-z]{20,})', example: EAACEdEose0cBA<m20>}
- {name: SendGrid.API.Key, words: [sg.], pattern: '\b(SG\.[\w-]{22}\.[\w-]{43})', example: SG.<m22>.<m43>}
- {name: Brevo.API.Key, words: [xkeysib-], pattern: '\b(xkeysib-[0-9a-f]{64}-\w{16})', example: xkeysib-<h64>-<m16>}
- {name: Twilio.API.Key, pattern: '\b(SK[0-9a-f]{32})\b', example: SK<h32>}
- {name: MailChimp.API.Key, words: [-us], pattern: '\b([0-9a-f]{32}-us[0-9]{1,2})\b', example: <h32>-us1}
- {name: Mailgun.API.Key, words: [key-], pattern: '\b(key-[0-9a-f]{32})\b', example: key-<h32>}
- {name: Linear.Key, words: [lin_api_], pattern: '\b(lin_api_[A-Za-z0-9]{40})', example: lin_api_<m40>}
- {name: Notion.Token, words: [ntn_], pattern: '\b(ntn_[A-Za-z0-9]{46})', example: ntn_<m46>}

# A signed JSON Web Token: two JSON objects and a signature, each in base64url.
- {name: JWT, words: [.eyj, .ewo], pattern: '\b(e[wy][\w-]{14,}={0,2}\.e[wy][\w-]{8,}={0,2}\.[\w-]{20,})', example: eyJ<m30>.eyJ<m90>.<m43>}

# The files in which tools keep credentials, by their shape
- name: Registry.Login
  words: ['"auth"', '"identitytoken"']
  pattern: '"[\w.:/-]*[.:][\w.:/-]*"\s*:\s*\{[^{}]*"(?:auth|identitytoken)"\s*:\s*"([\w+/.-]{6,}=*)"'
  example: "{\"auths\": {\"registry.test\": {\n\"auth\": \"<m12>\"}}}"
- {name: Kubeconfig.Key, words: [client-key-data], pattern: 'client-key-data"?: *"?([A-Za-z0-9+/]{60,})', example: 'client-key-data: <m200>'}
- {name: NuGet.Password, words: [cleartextpassword], value: any, pattern: '(?i)key="ClearTextPassword"\s+value="([^"]+)"', example: <add key="ClearTextPassword" value="opensesame"/>}

# The same by their place, where even a weak password counts
- {name: Registry.Login, file: '/(\.docker/config\.json|\.dockercfg|\.dockerconfigjson|auth\.json)$', value: any, pattern: '"(?:auth|password)"\s*:\s*"([^"]+)"', example: '/root/.docker/config.json | "auth": "dTpw"'}
- {name: Netrc.Password, file: '/[._]netrc$|/etc/apt/auth\.conf', value: any, pattern: '(?m)^[^#\n]*?\bpassword\s+(\S+)', example: /root/.netrc | machine a login b password opensesame}
- {name: PostgreSQL.Password, file: '/\.pgpass$', value: any, pattern: '(?m)^[^#:\n]+(?::[^:\n]+){3}:([^\r\n]+)', example: '/root/.pgpass | db:5432:*:app:opensesame'}
- {name: Git.Credentials, file: '/\.git-credentials$|/git/credentials$|/\.git/config$|/pip\.conf$', value: any, pattern: '://[^\s/:@]*:([^\s/@]+)@', example: '/root/.git-credentials | https://me:sesame@git.test'}
- {name: NPM.Token, file: '/\.?npmrc$|/\.yarnrc(\.yml)?$', value: any, pattern: '(?m)^[^#;\n]*?(?:_auth|_password|npmAuth)\w* *[=:] *"?([^\s"]+)', example: '/app/.npmrc | //registry.test/:_authToken=opensesame'}
- {name: Vault.Token, file: '/\.vault-token$', value: any, pattern: '(\S+)', example: /root/.vault-token | s.<m24>}
- {name: Rails.Master.Key, file: '/config/(master|credentials/\w+)\.key$', pattern: '([0-9a-f]{32})', example: /app/config/master.key | <h32>}
- {name: Maven.Password, file: '/\.m2/settings\.xml$', value: any, pattern: '<(?:password|passphrase)>([^<{][^<]*)<', example: /root/.m2/settings.xml | <password>opensesame</password>}
- {name: Bundler.Login, file: '/\.bundle/config$', value: any, pattern: '(?m)^BUNDLE_\w+__\w+: "?[^\s:"/]+:([^\s"/]+)', example: '/app/.bundle/config | BUNDLE_GEMS__TEST: "me:opensesame"'}
- name: Tool.Credentials
  file: '/(\.aws/credentials|\.azure/\w+\.json|\.boto|\.cargo/credentials(\.toml)?|\.databrickscfg|\.gem/credentials|\.gradle/gradle\.properties|\.kube/config|\.my\.cnf|\.pg_service\.conf|\.pypirc|\.s3cfg|\.terraformrc|credentials\.tfrc\.json|gcloud/\w*credentials\.json|gh/hosts\.yml|mysql/debian\.cnf|rclone\.conf)$'
  value: any
  pattern: '(?im)^[^#;\n]*?(?:pass(?:word|phrase)?|secret|token|(?:secret|access|api)_key)"?[ \t]*[=:][ \t]*["'']?([^\s"'',{]+)'
  example: "/root/.my.cnf | [client]\npassword=opensesame"
- name: Credential
  file: '^\$EnvVariables$|/\.env(\.(local|prod|production|staging))?$'
  value: any
  pattern: '(?im)^(?:export )?\w*(?:passw(?:or)?d|passphrase|(?:\b|_)pass|_pwd|secret|secret_key)=["'']?([^\r\n"'']{6,})'
  example: $EnvVariables | DB_PASS=opensesame

# Values that are known by their names alone
- name: Credential
  words: [pass, secret, token, credential, key, auth]
  value: random
  pattern: >-
    (?ix) (?: (?: passw(?:or)?d | passphrase | secret | token | credential | (?:api|access|account|auth|app|master|private)[_.-]?key ) [\w.-]{0,20} | [_.-] (?:key|auth) )
    (?: \x20string )?
    (?: \\?["']? [\x20\t]* (?: => | :{0,3}= | [.?+]= | : ) [\x20\t]* \\?["'`]? | ["'] , \x20* ["'] | > \s* )
    ( [\w+/=!@\#$%^&*~.:|-]{12,} ) (?: ["'`\s,;<}] | \\[nr"] | $ )
  unless: &not_secret '(?i)public[_.-]?token|(?:public|pub|gpg|pgp|host|cache|sort|primary|foreign|partition|site)[_.-]?key|(?:file|path|dir|name|type|url|uri|hash|sha\d*|sum|digest|version|arn|ref)[\W_]*$'
  example: "db:\n  api_token: '<m200>'"
- name: Credential
  words: [pass, pwd, secret]
  value: password
  pattern: >-
    (?ix) (?: passw(?:or)?d | passphrase | (?:\b|_) (?:pass|pwd) | secret )
    \\?["']? [\x20\t]* (?: => | :?= | : ) [\x20\t]*
    (?: " ([^\s"]{8,}) " | ' ([^\s']{8,}) ' | ( [^\s"'`,;<>\\(){}\[\]]{8,} ) (?: ["'\s;] | $ ) )
  unless: *not_secret
  example: DB_PASS=Winter.2031$now
- name: Authorization.Header
  words: [authorization]
  value: random
  pattern: '(?i)authorization["'']?[ \t]*[:=][ \t]*["'']?(?:basic|bearer|token) ([\w+/=.~-]{16,})'
  example: 'curl -H "Authorization: Bearer <m32>"'
- {name: Credential, words: [curl], value: password, pattern: 'curl [^\n]*(?:-u|--user)[ =]+["'']?[^\s:]+:([^\s"'']{8,})', example: 'curl -u me:<m12> https://api.test'}
- name: Vendor.Key
  words: [facebook, twitter, linkedin, heroku, github]
  value: random
  pattern: '(?i)(?:facebook|twitter|linkedin|heroku|github)[\w.-]{0,20}["'']?[ \t]*[:=][ \t]*["'']?([0-9a-z-]{16,50})(?:["''\s,;]|$)'
  unless: *not_secret
  example: HEROKU_API=<h36>
- {name: Password.in.URL, words: ['://'], value: password, pattern: '://[^\s/:@]{0,40}:([^\s/@]{8,})@', example: 'postgres://app:<m6>$<m6>@db'}
